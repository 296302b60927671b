"""The embedding examples under scripts/."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import jaxupo

SCRIPTS = Path(__file__).parents[1] / "scripts"


def load(name):
    return SimpleNamespace(**runpy.run_path(SCRIPTS / name))


def test_the_numpy_search_gives_jaxupo_its_own_statistics():
    script, rng = load("numpy_mcts.py"), np.random.default_rng(0)
    root = script.Node()
    for _ in range(60):
        script.simulate(rng, root, False, script.HORIZON)
    trajectories = script.search(np.random.default_rng(0), False, 60)
    statistics = jaxupo.root_statistics(*trajectories, script.NUM_ACTIONS)
    np.testing.assert_array_equal(statistics.visits, root.visits)
    np.testing.assert_allclose(statistics.mean[:, -1], root.totals / root.visits, rtol=1e-5)


def test_the_numpy_example_runs_and_both_rules_beat_chance():
    result = CliRunner().invoke(load("numpy_mcts.py").main, ["--searches", "200"])
    assert result.exit_code == 0, result.output
    shares = dict(re.findall(r"(greedy|aupo) +([\d.]+)%", result.stdout))
    assert float(shares["greedy"]) > 60 and float(shares["aupo"]) > 60


def test_the_value_network_example_runs_and_learns(run_python, tmp_path):
    flags = "--iterations 33 --episodes 32 --updates 500"
    process = run_python(tmp_path, SCRIPTS / "value_network.py", *flags.split())
    assert process.returncode == 0, process.stderr
    learned = re.search(r"\| network \| 33 \| \S+ \| (\S+) ± (\S+) \|", process.stdout)
    assert float(learned[1]) - float(learned[2]) > 229.156  # the random policy's exact return
    assert re.search("Neither wins|The network wins|Rollouts win", process.stdout)


@pytest.mark.parametrize(
    ("gain", "words"), [(5, "The network wins"), (-5, "Rollouts win"), (0.1, "Neither wins")]
)
def test_its_verdict_follows_the_figures(gain, words):
    script, noise = load("value_network.py"), np.tile([[1.0], [-1.0]], (10, 1))
    learned, rollouts = script.Episodes(None, noise + gain, 1), script.Episodes(None, 0 * noise, 1)
    assert script.verdict(learned, rollouts).startswith(words)
