"""`jaxupo run` as a whole process: cores, the compilation cache and memory. Needs Linux."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile

from scripts.benchmark import timing
from scripts.benchmark.timing import Row

_SYSADMIN = "sysadmin --episodes 1024"
# The widest tree of the 15. Memory does not depend on the horizon, and time does.
_WIDEST = "game-of-life --iterations 2000 --horizon 2 --episodes"


def cores_and_cache(cores: list[int]) -> Row:
    """Three runs on one core and three on two, in turns. The first of each compiles."""
    with tempfile.TemporaryDirectory() as cache:
        turns = [
            [timing.timed(functools.partial(_run, _SYSADMIN, cores[:n], cache))[1] for n in (1, 2)]
            for _ in range(3)
        ]
    return {
        "speed-up": statistics.median(
            one["run_seconds"] / two["run_seconds"] for one, two in turns
        ),
        "compile on one core": turns[0][0]["compile_seconds"],
        "compile on two cores": turns[0][1]["compile_seconds"],
        "from the cache": turns[1][1]["compile_seconds"],
    }


def memory(cores: list[int]) -> Row:
    """Peak resident bytes, compiling included."""
    peaks = {}
    for episodes in (2000, 20_000):
        with tempfile.TemporaryDirectory() as cache:
            peaks[str(episodes)] = _run(f"{_WIDEST} {episodes}", cores[:2], cache)["peak_bytes"]
    return peaks


def _run(arguments: str, cores: list[int], cache: str) -> Row:
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, "-m", "jaxupo", "run"]
    with subprocess.Popen(
        [*command, *arguments.split(), "--json"],
        env=environment | {"XDG_CACHE_HOME": cache},
        stdout=subprocess.PIPE,
    ) as process:
        assert process.stdout is not None
        report = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    return report | {"peak_bytes": 1024 * usage.ru_maxrss}
