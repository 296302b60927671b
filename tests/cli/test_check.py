"""`jaxupo check`, and what the commands say of devices."""

import json

import pytest
from click.testing import CliRunner

from jaxupo.cli import cli
from jaxupo.experiments import accelerator
from jaxupo.host import devices


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(accelerator, "_CPU_BATCHES", (256,))


@pytest.mark.thorough
def test_on_a_cpu_alone_it_checks_and_times_both_forms(small):
    result = CliRunner().invoke(cli, ["check", "--json"])
    report = json.loads(result.stdout)
    assert result.exit_code == 0 and report["agrees"] and len(report["comparisons"]) == 5
    assert [each["device"] for each in report["timings"]] == ["cpu", "cpu, accelerator form"]
    assert "JAXUPO_ONE_GRAPH=1" in report["one_graph"]


def test_it_fails_where_results_disagree(small, monkeypatch):
    first = accelerator.findings
    monkeypatch.setattr(accelerator, "exact_returns", lambda: (48.0, 55.0))
    monkeypatch.setattr(accelerator, "findings", lambda: [next(first())])
    result = CliRunner().invoke(cli, ["check"])
    assert result.exit_code == 1 and "DISAGREES" in result.stdout


def test_its_exact_values_are_the_known_ones(monkeypatch):
    monkeypatch.setattr(accelerator, "HORIZON", 50)
    assert accelerator.exact_returns() == pytest.approx((229.156, 411.543), abs=1e-3)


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


def test_the_one_graph_option_is_off_unless_asked_for(monkeypatch):
    gpus = [type("Device", (), {"platform": "gpu"})]
    assert devices.compiler_options(gpus) == {}
    monkeypatch.setenv("JAXUPO_ONE_GRAPH", "1")
    assert "WHILE" in devices.compiler_options(gpus)["xla_gpu_enable_command_buffer"]
