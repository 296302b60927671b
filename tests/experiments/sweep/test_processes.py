"""Sweeps in real processes that are killed, run out of room, or share a folder."""

import contextlib
import signal
import sys

import pytest

import jaxupo
from tests.compiling import optimised
from tests.experiments.sweep import support
from tests.experiments.sweep.support import PATIENCE, RANDOM_WALK, records, returns_by, write_sweep

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

KILLED_WHILE_WRITING = """
import glob, os, signal
from jaxupo.cli import main

def sync(descriptor):
    if len(glob.glob("out/returns/*.jsonl")) == 2:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync = sync
main()
"""
SHORT_OF_ROOM = """
import resource
from jaxupo.cli import main

resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
main()
"""
TWO_SIZES = f"{RANDOM_WALK}save-every = 200\n[[agents]]\nepisodes = 4\nseed = [0, 1]\n" + (
    "[[agents]]\nepisodes = 200\nseed = 2"
)


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            process = stack.enter_context(support.start_python(tmp_path, *arguments))
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture(scope="module")
@optimised()
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    jaxupo.sweep(write_sweep(folder, TWO_SIZES), folder / "out")
    return returns_by(folder / "out", "seed")


@pytest.mark.parametrize(
    ("script", "code", "message"),
    [(KILLED_WHILE_WRITING, -signal.SIGKILL, "left"), (SHORT_OF_ROOM, 1, "results are safe")],
    ids=["sigkill", "no room"],
)
@pytest.mark.thorough
@optimised()
def test_a_sweep_stopped_in_mid_write_resumes(tmp_path, start, unbroken, script, code, message):
    file, out = write_sweep(tmp_path, TWO_SIZES), tmp_path / "out"
    process = start("-c", script, "sweep", file, "--out", out)
    said, _ = process.communicate(timeout=PATIENCE)
    assert process.returncode == code and message in said and "Traceback" not in said
    assert len(records(out)) == 2

    assert jaxupo.sweep(file, out).new_episodes == 200
    assert returns_by(out, "seed") == unbroken


@pytest.mark.thorough
@optimised()
def test_two_sweeps_share_a_folder(tmp_path, start):
    gate, out = tmp_path / "gate", tmp_path / "out"
    gate.touch()
    files = [
        support.gated_sweep(tmp_path / name, gate, f"episodes = 40\nsave-every = {size}")
        for name, size in (("a", 2), ("b", 3))
    ]
    both = [start("-m", "jaxupo", "sweep", file, "--out", out) for file in files]
    support.wait_until(
        lambda: len(support.arrivals(gate)) == 2, lambda: all(p.poll() is None for p in both)
    )
    gate.unlink()
    said = [process.communicate(timeout=PATIENCE)[0] for process in both]
    assert [process.returncode for process in both] == [0, 0], said
    assert "damaged" not in "".join(said)

    jaxupo.sweep(files[0], tmp_path / "alone")
    assert returns_by(out, "parameters") == returns_by(tmp_path / "alone", "parameters")
    assert sum(record["episode_count"] for record in records(out)) > 80  # they did overlap
