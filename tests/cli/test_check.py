"""`jaxupo check`, and what the commands say of devices."""

import importlib
import json
import os

import pytest
from click.testing import CliRunner

from jaxupo.agents import make_settings
from jaxupo.cli import cli
from jaxupo.cli.check import PART_NAMES
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.experiments.accelerator import parts, problems, trials
from jaxupo.experiments.accelerator.trials import Failure, Trial, Trials
from jaxupo.host import devices
from jaxupo.planning import search_shape

H100 = {"platform": "cuda", "kind": "H100", "devices": "1 x H100", "advice": None}
RETURNS = [52.0, 53.0]
NAPPING = """
import time
from jaxupo.experiments.accelerator.trials import await_turn

def nap(seconds):
    time.sleep(seconds)
    ready = time.time()
    await_turn()
    began = time.time()
    time.sleep(0.2)
    return ready, began, time.time()
"""


@pytest.fixture
def device(monkeypatch):
    """Stands in for the processes of a machine with a GPU. It gives the results by function."""
    random = problems.exact_returns()[0]
    results = {
        "machine": H100,
        "played": {"returns": [random - 1, random + 1], "changed": 0, "misses": []},
        "rates": {"rates": [1e3, 1e4], "returns": RETURNS},
        "learned": {"returns": [54.0, 54.1], "changed": 0, "misses": []},
        "timed": {"seconds": 0.2, "iterations": 9},
        "wrong_quotients": 0,
        "changed_values": 0,
        "full_chunk": {"share": 0.9},
    }
    monkeypatch.setattr(Trials, "_call", lambda own, trial, *_: results[trial.function.__name__])
    return results


def check(*arguments):
    return CliRunner().invoke(cli, ["check", *map(str, arguments)])


@pytest.mark.thorough
def test_on_a_cpu_alone_it_checks_and_times_both_forms(monkeypatch):
    monkeypatch.setattr(parts, "_CPU_BATCHES", (256,))
    result = check("--json")
    report = json.loads(result.stdout)
    assert result.exit_code == 0 and report["agrees"] and len(report["comparisons"]) == 5
    assert [each["device"] for each in report["timings"]] == ["cpu", "cpu, accelerator form"]


def test_on_a_gpu_it_times_larger_batches(device):
    result = check("all")
    assert result.exit_code == 0 and "H100: 65,536 episodes" in result.stdout
    assert tuple(parts.PARTS) == PART_NAMES


@pytest.mark.parametrize(
    ("part", "function", "wrong"),
    [
        ("basics", "played", {"returns": [40.0, 40.1]}),
        ("basics", "rates", {"returns": [60.0, 60.1]}),
        ("seconds", "timed", {"seconds": 0.3}),
        ("agents", "played", {"changed": 1}),
        ("agents", "played", {"misses": ["Compiling..."]}),
        ("learn", "learned", {"returns": [49.0, 49.1]}),
        ("memory", "full_chunk", {"share": 4.7}),
    ],
)
def test_it_fails_where_results_disagree(device, part, function, wrong):
    device[function] |= wrong
    result = check(part)
    assert result.exit_code == 1 and "DISAGREES" in result.stdout


def test_a_new_run_measures_only_what_failed(device, tmp_path):
    arguments = "division", "learn", "--save", tmp_path / "results.json"
    device["wrong_quotients"] = Failure("it crashed")
    first = check(*arguments)
    assert first.exit_code == 1 and "FAILED: it crashed" in first.stdout
    device["wrong_quotients"] = 0
    del device["learned"]
    assert check(*arguments).exit_code == 0
    device["machine"] = H100 | {"kind": "A100"}
    assert "holds results of" in check(*arguments).stderr


@pytest.mark.parametrize("text", ["my notes", '{"mine": 1}', "[]"])
def test_it_overwrites_no_other_file(device, tmp_path, text):
    (path := tmp_path / "notes").write_text(text)
    assert "Name another file" in check("--save", path).stderr
    assert path.read_text() == text


@pytest.mark.thorough
def test_a_process_that_fails_or_is_late_costs_one_measurement(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    running = Trials(None, 2)
    failed, shares = running.run(
        [Trial(json.loads, ("{",)), Trial(os.getenv, ("XLA_PYTHON_CLIENT_PREALLOCATE",))]
    )
    assert failed.reason.startswith("JSONDecodeError") and shares == "false"
    monkeypatch.setattr(trials, "PART_SECONDS", 0)
    running.start_part()
    assert "ran out" in running.run([Trial(os.getpid)])[0].reason


@pytest.mark.thorough
def test_timed_processes_start_together_and_then_work_one_by_one(tmp_path, monkeypatch):
    (tmp_path / "napping.py").write_text(NAPPING)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    nap, running = importlib.import_module("napping").nap, Trials(None, 3)
    *times, failed = running.time(Trial(nap, (seconds,)) for seconds in (0, 1, "no number"))
    first, second = sorted(times, key=lambda each: each[1])
    assert max(first[0], second[0]) <= first[1] and first[2] <= second[1]
    assert failed.reason.startswith("TypeError")


def test_its_exact_values_are_the_known_ones(monkeypatch):
    monkeypatch.setattr(problems, "HORIZON", 50)
    assert problems.exact_returns() == pytest.approx((229.156, 411.543), abs=1e-3)


def test_a_gpu_that_jax_cannot_see_is_pointed_out(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho GPU 0: Example\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    with pytest.warns(UserWarning, match=r'cannot see it.*"\.\[cuda13\]".*"\.\[cuda\]"'):
        result = CliRunner().invoke(cli, ["run", "bandit", "--agent", "random"])
    assert "x cpu" in result.stdout
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert devices.unseen_gpu_advice() is None


@pytest.mark.parametrize(
    ("agent", "seconds", "is_one"),
    [("aupo", None, True), ("aupo", 0.1, False), ("mpc", None, False)],
)
def test_a_gpu_runs_a_counted_tree_as_one_graph(agent, seconds, is_one):
    actor = PlanningActor(problems.sysadmin(), make_settings(agent, seconds=seconds))
    gpus = [type("Device", (), {"platform": "gpu"})]
    options = devices.compiler_options(gpus, actor.workload(True).suits_one_graph)
    assert ("WHILE" in options.get("xla_gpu_enable_command_buffer", "")) == is_one


def test_on_a_gpu_a_timed_tree_has_room_for_no_more_than_its_launches_allow(monkeypatch):
    monkeypatch.setattr("jaxupo.search.tree.shape.expected_platform", lambda: "gpu")
    shape = search_shape(problems.sysadmin(), make_settings("aupo", seconds=0.2))
    assert 2700 < shape.iterations < 3 * 2700  # an H100 makes so many
