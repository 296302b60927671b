"""A sweep over listed actions and an action space, from its dry run to its report."""

import csv

import pytest
from click.testing import CliRunner

from jaxupo.cli import cli
from tests.experiments.sweep.support import WALK, returns_by, write_sweep

DIAL = """
def dial():
    step = lambda key, state, action: (state, 1 - 4 * (action - 0.5) ** 2, False)
    space = jaxupo.Box(-1.0, 1.0, ())
    return jaxupo.Domain(action_space=space, horizon=2, reset=lambda key: 0, step=step)
"""
SWEEP = """episodes = 4
[[agents]]
domains = "walker:dial"
[[agents]]
domains = ["walker:walk", "walker:dial"]
agent = "random"
"""


@pytest.mark.thorough
def test_a_space_is_swept_with_mpc_resumed_and_reported(tmp_path):
    def command(*arguments):
        result = CliRunner().invoke(cli, list(map(str, arguments)))
        assert result.exit_code == 0, result.output
        return result.stdout

    (tmp_path / "walker.py").write_text(WALK + DIAL)
    file, out = write_sweep(tmp_path, SWEEP), tmp_path / "out"
    assert "To play: 12 episodes in 3 cells" in command("sweep", file, "--dry-run")
    command("sweep", file, "--out", out)
    assert min(returns_by(out, "domain", "agent")["walker:dial", "mpc"].values()) > 1.5
    assert "Nothing to play" in command("sweep", file, "--out", out)
    command("report", out)
    (table,) = out.rglob("results.csv")
    rows = csv.DictReader(table.read_text(encoding="utf-8-sig").splitlines())
    assert sorted(row["agent"] for row in rows) == ["mpc", "random", "random"]
