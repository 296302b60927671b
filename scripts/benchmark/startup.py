"""How soon the command starts, on one core, over the time that JAX itself takes. Needs Linux."""

import json
import os
import statistics
import subprocess
import sys
import tempfile

from jaxupo.errors import import_extra
from scripts.benchmark.timing import Row, timed

_JAX_ALONE = "-c", "import jax; jax.numpy.zeros(1).block_until_ready()"
_TURNS = 3
_ELEVATORS = "run rddl:Elevators_MDP_ippc2011 --instance 5"
_TIMED = f"{_ELEVATORS} --agent graph --episodes 1 --seconds"

# The arguments of a first run, if there is one, and of the later runs that are timed.
COMMANDS = {
    "--help": (None, "--help"),
    "A usage error": (None, "run sysadmn"),
    "domains": (None, "domains"),
    "run sysadmin": ("run sysadmin", "run sysadmin"),
    "Another seed and number of episodes": ("run sysadmin", "run sysadmin --seed 1 --episodes 100"),
    "Elevators 5, paired": (f"{_ELEVATORS} --agent paired --episodes 1",) * 2,
    "Elevators 5, graph, another seconds": (f"{_TIMED} 0.02", f"{_TIMED} 0.03"),
    "Reservoir 3, mpc": ("run rddl:Reservoir_ippc2023 --instance 3 --episodes 1 --seconds 0.01",)
    * 2,
}


def measure(name: str, core: int) -> Row:
    """Medians over turns, each of which also times JAX alone."""
    first, later = COMMANDS[name]
    if "rddl:" in later:
        import_extra("rddlrepository", "rddl")
    with tempfile.TemporaryDirectory() as cache:
        first_seconds = first and _command(first, core, cache)[0]
        turns = [
            (_python(_JAX_ALONE, core, cache)[0], *_command(later, core, cache))
            for _ in range(_TURNS)
        ]
    return {
        "first": first_seconds,
        "later": statistics.median(whole for _, whole, _ in turns),
        "whole": statistics.median(whole / alone for alone, whole, _ in turns),
        "without play": statistics.median((whole - play) / alone for alone, whole, play in turns),
    }


def _command(arguments: str, core: int, cache: str) -> tuple[float, float]:
    """Its wall seconds, and those of them that it played."""
    plays = arguments.startswith("run") and arguments != COMMANDS["A usage error"][1]
    seconds, done = _python(("-m", "jaxupo", *arguments.split(), *["--json"] * plays), core, cache)
    if plays:
        done.check_returncode()
    return seconds, json.loads(done.stdout)["run_seconds"] if plays else 0.0


def _python(
    arguments: tuple[str, ...], core: int, cache: str
) -> tuple[float, subprocess.CompletedProcess[bytes]]:
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": cache, "JAX_PLATFORMS": "cpu"}
    command = ["taskset", "-c", str(core), sys.executable, *arguments]
    return timed(lambda: subprocess.run(command, env=environment, capture_output=True))
