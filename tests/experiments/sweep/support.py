"""A tiny model, and ways to sweep it and to read what was stored."""

import json
import os
import subprocess
import sys
import time

# The gate holds a process while it traces `step`, so a test can stop it at a known point.
WALK = """
import os, pathlib, time
import jax, jax.numpy as jnp
import jaxupo

def wait_at(gate):
    pathlib.Path(f"{gate}.{os.getpid()}").touch()
    while os.path.exists(gate):
        time.sleep(0.05)

def walk(bonus=0.0, gate=None):
    def step(key, place, action):
        if gate:
            wait_at(gate)
        return place + action, bonus + 1.0 * action + jaxupo.Noise(key).normal(0), False

    return jaxupo.Domain(num_actions=2, horizon=3, reset=lambda key: jnp.int32(0), step=step)
"""
RANDOM_WALK = 'domains = "walker:walk"\nagent = "random"\n'
PATIENCE = 1800  # seconds; only a hang reaches it


def write_sweep(folder, text, name="sweep.toml"):
    folder.mkdir(exist_ok=True)
    if not (folder / "walker.py").exists():
        (folder / "walker.py").write_text(WALK)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def gated_sweep(folder, gate, rest):
    """A sweep of two domains, which waits before the second for as long as `gate` exists."""
    second = f'{{name = "walker:walk", bonus = 5, gate = {json.dumps(str(gate))}}}'
    return write_sweep(folder, f'domains = ["walker:walk", {second}]\nagent = "random"\n{rest}')


def arrivals(gate):
    """The ids of the processes that have reached the gate."""
    return sorted(int(path.suffix[1:]) for path in gate.parent.glob(f"{gate.name}.*"))


def records(out):
    return [json.loads(path.read_text()) for path in sorted(out.glob("returns/*.jsonl"))]


def returns_by(out, *fields):
    """{the fields' values: {episode: return}}, read with nothing but `json`."""
    found = {}
    for record in records(out):
        episodes = found.setdefault(tuple(record[field] for field in fields), {})
        episodes.update(zip(record["episode"], record["returns"], strict=True))
    return found


def start_python(folder, *arguments):
    """A process with one device, whose output goes to a pipe."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "XLA_"))}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=inherited | {"XDG_CACHE_HOME": str(folder / "cache"), "JAX_NUM_CPU_DEVICES": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )


def wait_until(condition, alive):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert alive() and time.monotonic() < deadline
        time.sleep(0.05)
