"""The `jaxupo run` commands of the adapters' pages, as they are written there."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import jaxupo
from jaxupo.cli import cli

DOCS = Path(__file__).parents[2] / "docs"


def commands(page):
    return re.findall(r"^jaxupo (run .*)$", (DOCS / page).read_text(encoding="utf-8"), re.MULTILINE)


@pytest.fixture
def run(run_python, tmp_path):
    def run(command):
        result = run_python(tmp_path, "-m", "jaxupo", *shlex.split(command), "--json")
        assert (result.returncode, result.stderr) == (0, "")
        return json.loads(result.stdout)

    return run


@pytest.mark.parametrize("command", commands("environments.md"))
def test_planning_clearly_beats_random_play(command, run):
    name = command.split()[1]
    pytest.importorskip(name.split(":")[0])
    planned = run(command)
    random = jaxupo.evaluate(jaxupo.make(name), episodes=32, seed=0, agent="random")
    assert planned["mean_return"] > 2 * (random.mean_return + random.ci99)


@pytest.mark.parametrize("command", commands("rddl.md"))
def test_rddl_problems_run(command, run, greenhouse_files, tmp_path):
    pytest.importorskip("pyRDDLGym")
    (tmp_path / "my").mkdir()
    for path in greenhouse_files():
        shutil.move(path, tmp_path / "my")
    assert run(f"{command} --episodes 2 --iterations 20")["mean_return"] > 0


@pytest.mark.parametrize(
    ("module", "library", "part", "names"),
    [
        ("pyRDDLGym", "rddl", "SysAdmin", ["SysAdmin_MDP_ippc2011", "SysAdmin_POMDP_ippc2011"]),
        ("gymnax", "gymnax", "minatar", ["Breakout-MinAtar", "Freeway-MinAtar"]),
        ("pgx", "pgx", "minatar", ["minatar-asterix", "minatar-seaquest"]),
        ("jumanji", "jumanji", "2048", ["Game2048-v1"]),
    ],
)
def test_a_librarys_problems_are_listed_and_suggested(module, library, part, names):
    pytest.importorskip(module)
    listed = CliRunner().invoke(cli, ["domains", library]).output.splitlines()
    assert {f"{library}:{name}" for name in names} <= set(listed)
    refusal = CliRunner().invoke(cli, ["run", f"{library}:{part}"]).output
    assert all(repr(name) in refusal.partition("Choose")[0] for name in names)
