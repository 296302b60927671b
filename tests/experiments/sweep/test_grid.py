"""Reading a sweep file. Nothing here plays an episode."""

import codecs
from pathlib import Path

import pytest
from click.testing import CliRunner

import jaxupo
from jaxupo.agents import AGENTS
from jaxupo.cli import cli
from jaxupo.experiments.sweep.cells import DEFAULTS, Agent, wanted_episodes
from jaxupo.experiments.sweep.grid import read_grid
from jaxupo.options import OPTIONS

SCRIPTS = Path(__file__).parents[3] / "scripts"
CLEAN = """# café
domains = ["sysadmin", "bandit"]
iterations = [100, 200]
episodes = 2000
[[agents]]
agent = "aupo"
exploration = [1, 2]
std-filter = [true, false]
[[agents]]
agent = "mcts"
root = ["ucb", "uniform"]
"""
BANDIT = 'domains = "bandit"\n'


@pytest.fixture
def cells(tmp_path):
    def read(content):
        path = tmp_path / "sweep.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return wanted_episodes(read_grid(path).blocks)

    return read


def test_lists_are_axes(cells):
    found = cells(CLEAN)
    assert len(found) == 2 * 2 * (4 + 2)
    assert set(found.values()) == {2000}
    assert "bandit, aupo (iterations=200, exploration=1, std_filter=false), seed 0" in map(
        str, found
    )


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("café", "計画問題の表").encode("cp932"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.title().replace("True", "true").replace("False", "false"),
        CLEAN.replace("std-filter", "STD_FILTER").replace("[1, 2]", "[1.0, 2, 1]"),
    ],
    ids=["bom", "utf-16", "no bom", "cp1252", "cp932", "crlf", "cr", "nbsp", "case", "spelling"],
)
def test_untidy_files_read_like_the_clean_one(cells, content):
    assert cells(content) == cells(CLEAN)


def test_a_table_overrides_the_top_and_a_repeated_cell_keeps_its_most_episodes(cells):
    found = cells(f"{BANDIT}depth = 2\n[[agents]]\nepisodes = 9\n[[agents]]\ndepth = [2, 3]\n")
    assert {cell.agent.options["depth"]: count for cell, count in found.items()} == {2: 256, 3: 256}


def test_an_axis_that_an_agent_does_not_read_gives_it_no_more_cells(cells):
    found = cells(f'{BANDIT}agent = ["aupo", "mcts", "random"]\nconfidence = [0.8, 0.9]')
    assert [cell.agent.name for cell in found] == ["aupo", "aupo", "mcts", "random"]


def test_every_agent_and_option_of_the_table_is_taken(cells):
    given = {name: value for name, value in DEFAULTS.items() if value is not None}
    lines = [f"{name} = {value!r}".lower() for name, value in given.items() if name != "agent"]
    found = cells("\n".join([BANDIT, f"agent = {list(AGENTS)}", *lines]))
    assert [cell.agent.name for cell in found] == list(AGENTS)
    assert {name for cell in found for name in cell.agent.options} == {"agent", *OPTIONS}


def test_a_nested_list_gives_values_by_depth(cells):
    found = cells(f"{BANDIT}exploration = [1, [4, 2]]")
    assert [cell.agent.options["exploration"] for cell in found] == [1.0, (4.0, 2.0)]


def test_domains_take_parameters(cells):
    found = cells(
        "horizon = [2, 3]\ndomains = [{Name = 'bandit', Means = [1, 2], horizon = 1},"
        " {name = 'sysadmin', set = [{machines = 4}, {machines = 5}]}]"
    )
    assert [str(cell.problem) for cell in found] == [
        "bandit (horizon=1, means=[1, 2])",
        *(f"sysadmin (horizon={h}, machines={m})" for h in (2, 3) for m in (4, 5)),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{BANDIT}iteratons = 5", "Unknown key 'iteratons'. Did you mean 'iterations'"),
        (f"{BANDIT}[[agents]]\n[[agents]]\nconfidense = 1", "number 2: .*mean 'confidence'"),
        ('domain = "bandit"', "Did you mean 'domains'"),
        ('domains = ["sysadmn"]', "Did you mean 'sysadmin'"),
        ("domains = [{name = 'bandit', repeat = 2}]", "Did you mean 'repeats'"),
        ("domains = [{name = 'bandit', repeats = 2020-01-01}]", "a date"),
        ("domains = [3]", "must be a name"),
        ("", "no domains"),
        (f"{BANDIT}agent = 'mtcs'", "Did you mean 'mcts'"),
        (f"{BANDIT}agents = ['mcts']", r"\[\[agents\]\] tables"),
        (f"{BANDIT}agent = 'auto'", "cannot take auto. Name them"),
        (f"{BANDIT}agents = []", r"\[\[agents\]\] tables"),
        (f"{BANDIT}iterations = '100'", "iterations must be a whole number"),
        (f"{BANDIT}iterations = [[1, 2]]", "iterations must be a whole number"),
        (f"{BANDIT}episodes = [1, 2]", "episodes must be a whole number"),
        (f"{BANDIT}seed = -1", "seed must be a whole number"),
        (f"{BANDIT}root = true", "Unknown root True"),
        (f"{BANDIT}agent = 'mcts'\nconfidence = 90", "confidence must be a finite number"),
        (f"{BANDIT}exploration = []", "exploration is an empty list"),
        (f"{BANDIT}seed = 1\nSeed = 2", "the same key"),
        (f"{BANDIT}[[agents]]\nsave-every = 2", "Move save_every above"),
        (f"{BANDIT}elimination = 0.9", "uniform root"),
        (f"{BANDIT}std-filter = True", "line 2.*lower case"),
        (f"{BANDIT}agent = “mcts”", "straight quotes"),
        (f"{BANDIT}iterations = 16000000\ntrees = 1000", "bandit: This search needs"),
        ('domains = "café.rddl"'.encode("cp1252"), "'café.rddl' is not.*Save the file as UTF-8"),
        (BANDIT.encode("utf-16")[:-1], "truncated data. Save it as UTF-8"),
    ],
)
def test_bad_input_is_named_before_any_work(tmp_path, content, message):
    path = tmp_path / "bad.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(jaxupo.JaxupoError, match=f"bad.toml: .*{message}"):
        jaxupo.sweep(path, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_huge_grid_is_refused_without_being_built(cells):
    keys = ("iterations", "seed", "min-samples", "exploration")
    with pytest.raises(jaxupo.JaxupoError, match=r"1,000,000,000,000 cells.*limit is 1,000,000"):
        cells(BANDIT + "\n".join(f"{key} = {list(range(1, 1001))}" for key in keys))
    with pytest.raises(jaxupo.JaxupoError, match="10,000,000,000 episodes in all"):
        cells(f"{BANDIT}episodes = 100_000_000\nseed = {list(range(100))}")


def test_identity_survives_a_new_option_but_not_a_new_default(monkeypatch):
    stored = {"agent": "aupo", "depth": 4}
    monkeypatch.setitem(DEFAULTS, "novelty", 0.5)
    assert Agent.of(stored) == Agent.of(stored | {"novelty": 0.5})
    assert Agent.of(stored) != Agent.of(stored | {"novelty": 0.7})
    monkeypatch.setitem(DEFAULTS, "depth", 3)
    assert Agent.of(stored) != Agent.of({"agent": "aupo", "depth": 3})


def test_dry_run_of_the_papers_grid(tmp_path):
    arguments = ["sweep", str(SCRIPTS / "paper_full.toml"), "--out", str(tmp_path / "out")]
    printed = CliRunner().invoke(cli, [*arguments, "--dry-run"]).output
    assert f"{15 * 6 * (768 + 12 + 108):,} cells, 159,840,000 episodes" in printed
    assert f"{15 * (4 + 1 + 1)} program(s)" in printed
    assert "Estimated time" in printed and "microseconds an iteration" in printed
    assert not (tmp_path / "out").exists()


def test_the_reduced_grid_has_every_domain_and_family():
    found = wanted_episodes(read_grid(SCRIPTS / "paper_reduced.toml").blocks)
    kinds = {(cell.agent.name, cell.agent.options["root"]) for cell in found}
    assert len({cell.problem for cell in found}) == 15
    assert len({cell.agent.iterations for cell in found}) >= 3
    assert kinds >= {(agent, root) for agent in ("aupo", "mcts") for root in ("ucb", "uniform")}
    assert "random-abs" in dict(kinds)


def test_each_domain_gets_its_default_agent_unless_one_is_named(cells):
    text = 'domains = ["bandit", "tests.cli.own_domains:dial"]\nexploration = [1, 2]\n'

    def agents(text):
        return [(cell.problem.domain[-4:], cell.agent.name) for cell in cells(text)]

    assert agents(text) == [("ndit", "aupo"), ("ndit", "aupo"), ("dial", "mpc")]
    assert agents(text + 'agent = "paired"') == [("ndit", "paired"), ("dial", "paired")]
