"""Planned play agrees with the authors' program. scripts/check_reference.py runs every row."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import jaxupo
from tests.compiling import optimised

script = SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "scripts/check_reference.py"))


@pytest.mark.parametrize(
    ("domain", "agent", "episodes"),
    [
        ("sysadmin", "aupo", 512),
        pytest.param("game-of-life", "mcts", 256, marks=pytest.mark.thorough),
        ("bandit", "mcts", 20_000),
        pytest.param("bandit", "aupo", 20_000, marks=pytest.mark.thorough),
        pytest.param("academic-advising", "aupo", 512, marks=pytest.mark.thorough),
        pytest.param("triangle-tireworld", "mcts", 512, marks=pytest.mark.thorough),
    ],
)
@optimised()
def test_the_mean_return_matches_the_authors(domain, agent, episodes):
    flags = f"--agent {agent} --iterations 100 "
    (row,) = (r for r in script.read_rows() if r["domain"] == domain and flags in r["flags"])
    result = script.play(row, episodes)
    assert abs(script.z_score(row, result)) < 4
    assert result.std_return == pytest.approx(float(row["std_return"]), rel=0.25)


def test_z_counts_both_samples_errors():
    ours = jaxupo.Evaluation(np.array([7.0, 13.0]), np.ones(2), 0.0, 0.0)
    row = {"mean_return": "20", "std_return": "40", "episodes": "100"}
    assert script.z_score(row, ours) == pytest.approx(-10 / 5)


def test_the_script_prints_a_table():
    result = CliRunner().invoke(script.main, ["bandit", "--agent", "random"])
    assert result.exit_code == 0
    assert "| bandit | `--agent random --horizon 1` | 9.49 ± 0.04 | 9." in result.stdout
