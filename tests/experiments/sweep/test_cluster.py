"""A real Dask scheduler and two worker processes, all on 127.0.0.1."""

import concurrent.futures
import contextlib
import json
import shutil
from pathlib import Path

import pytest

import jaxupo
from tests.experiments.sweep import support
from tests.experiments.sweep.support import PATIENCE, records, returns_by

distributed = pytest.importorskip("distributed")

FIXTURES = Path(__file__).parents[2] / "adapters" / "fixtures"
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address and the workers, which start in a folder of their own."""
    home = tmp_path / "cluster"
    home.mkdir()
    with contextlib.ExitStack() as stack:

        def start(role, *arguments):
            command = ("-m", f"distributed.cli.dask_{role}", *LOOPBACK, *arguments)
            process = stack.enter_context(support.start_python(home, *command))
            stack.callback(process.kill)
            return process

        card = home / "scheduler.json"
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", card)
        support.wait_until(
            lambda: card.exists() and card.read_text().endswith("}"),
            lambda: scheduler.poll() is None,
        )
        address = json.loads(card.read_text())["address"]
        options = ("--nthreads", "1", "--no-nanny", "--local-directory", home)
        workers = [start("worker", address, *options) for _ in range(2)]
        with distributed.Client(address, timeout=PATIENCE) as client:
            client.wait_for_workers(2, timeout=PATIENCE)
        yield address, workers


def test_a_killed_worker_changes_no_result(tmp_path, cluster):
    (address, workers), gate, out = cluster, tmp_path / "gate", tmp_path / "out"
    file = support.gated_sweep(tmp_path / "mine", gate, "episodes = 40\nsave-every = 4")
    jaxupo.sweep(file, tmp_path / "local")
    gate.touch()

    with concurrent.futures.ThreadPoolExecutor() as pool:
        try:
            sweep = pool.submit(jaxupo.sweep, file, out, scheduler=address)
            support.wait_until((out / "plans").exists, lambda: not sweep.done())
            shutil.rmtree(file.parent)  # the workers must manage without the model's file
            busy = {worker.pid for worker in workers}
            support.wait_until(lambda: busy & {*support.arrivals(gate)}, lambda: not sweep.done())
            next(worker for worker in workers if worker.pid in support.arrivals(gate)).kill()
        finally:
            gate.unlink()
        assert sweep.result(PATIENCE).new_episodes == 80

    assert returns_by(out, "parameters") == returns_by(tmp_path / "local", "parameters")
    assert len(records(out)) == 20
    # Two programs. The survivor may have to build the first again, for the other's lost tasks.
    assert 2 <= sum(record["compile_seconds"] > 0 for record in records(out)) <= 5


def test_rddl_files_travel_with_their_tasks(tmp_path, cluster):
    pytest.importorskip("pyRDDLGym")
    shutil.copytree(FIXTURES, tmp_path / "mine")
    file = tmp_path / "mine" / "sweep.toml"
    file.write_text('domains = "greenhouse.rddl"\ninstance = "three_beds.rddl"\nagent = "random"')
    jaxupo.sweep(file, tmp_path / "local")
    assert jaxupo.sweep(file, tmp_path / "out", scheduler=cluster[0]).new_episodes == 256
    assert returns_by(tmp_path / "out", "agent") == returns_by(tmp_path / "local", "agent")


def test_a_malformed_address_is_named(tmp_path):
    file = support.write_sweep(tmp_path, support.RANDOM_WALK)
    with pytest.raises(jaxupo.JaxupoError, match="Cannot reach a Dask scheduler at 'nonsense:"):
        jaxupo.sweep(file, tmp_path / "out", scheduler="nonsense://127.0.0.1")
