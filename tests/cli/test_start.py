"""What the command does before it has work for JAX, and how `jaxupo` is imported for it."""

import inspect
import json

import pytest
from scipy import stats

import jaxupo
from jaxupo.agents import AGENTS
from jaxupo.options import AGENT_NAMES
from jaxupo.problem.registry import description, find_factory


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("run --help", "--confidence"),
        ("domains", "sysadmin"),
        ("run sysadmn", "Did you mean 'sysadmin'"),
        ("explain bandit --iterations 0", "iterations must be"),
    ],
)
def test_help_lists_and_usage_errors_do_not_import_jax(run_python, tmp_path, arguments, text):
    done = run_python(tmp_path, "-X", "importtime", "-m", "jaxupo", *arguments.split())
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported and "jax" not in imported
    assert text in done.stdout + done.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_start_from_the_cache_gives_students_interval_without_scipy(run_python, tmp_path):
    run = "-X", "importtime", "-m", "jaxupo", "run", "bandit", "--agent", "random", "--json"
    for episodes, imports_scipy in ((5, True), (2, False), (4099, True)):
        done = run_python(tmp_path, *run, "--episodes", episodes)
        report = json.loads(done.stdout)
        expected = stats.t.ppf(0.995, episodes - 1) * report["std_return"] / episodes**0.5
        assert report["ci99"] == pytest.approx(expected, rel=1e-9) and expected > 0
        assert (" scipy." in done.stderr) == imports_scipy


def test_what_is_known_without_jax_is_right():
    assert tuple(AGENTS) == AGENT_NAMES
    for name in jaxupo.domain_names():
        assert description(name) == inspect.getdoc(find_factory(name))


OWN = """
import jaxupo
from jaxupo import *

def flat():
    assert set(jaxupo.__all__) <= set(dir(jaxupo)) & set(globals()) and callable(jaxupo.sweep)
    assert not hasattr(jaxupo, "missing")
    return Domain(num_actions=1, horizon=1, reset=lambda k: 0, step=lambda k, s, a: (s, 7, False))
"""


def test_a_users_module_has_all_of_jaxupo_and_compiling_is_announced(run_python, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    done = run_python(tmp_path, "-m", "jaxupo", "run", "own:flat", "--agent", "random")
    assert done.stderr == "Compiling random for custom...\n"
    assert "mean return 7 " in done.stdout
