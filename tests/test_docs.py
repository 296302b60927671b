"""The manual's examples run, its links lead somewhere, and it lists every option."""

import ast
import doctest
import inspect
import json
import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import jaxupo
from jaxupo.agents import AGENTS
from jaxupo.options import OPTIONS
from jaxupo.settings import Settings
from scripts import data_files

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
EXTRAS = {
    "environments.md": ["gymnax", "pgx", "jumanji"],
    "from-mctx.md": ["mctx"],
    "rddl.md": ["pyRDDLGym"],
}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


def run_examples(page, folder, run_python):
    (folder / "page.py").write_text("\n".join(examples(page)), encoding="utf-8")
    done = run_python(folder, "page.py")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_readme_example_prints_what_it_says(tmp_path, run_python):
    (promise,) = re.findall(r"^print\(.*\)  # (.*)$", text("README.md"), re.MULTILINE)
    assert run_examples("README.md", tmp_path, run_python).strip() == promise


def test_the_tutorial_prints_what_it_says(tmp_path, run_python):
    """Returns lie within its intervals. Other numbers, and so the rows' order, are left open."""
    said = "".join(re.findall(r"^```text\n(.*?)^```", text("tutorial.md"), re.S | re.M))
    printed = run_examples("tutorial.md", tmp_path, run_python)
    assert re.sub(r"[\d .-]+", " ", printed) == re.sub(r"[\d .-]+", " ", said)
    returns = (re.findall(r"(\S+) ± (\S+)", each) for each in (said, printed))
    for (mean, error), (found, _) in zip(*returns, strict=True):
        assert float(found) == pytest.approx(float(mean), abs=float(error))


@pytest.mark.parametrize(
    "page", sorted(set(filter(examples, PAGES)) - {"README.md", "tutorial.md", *EXTRAS})
)
@pytest.mark.thorough
def test_page(page, tmp_path, run_python):
    run_examples(page, tmp_path, run_python)


@pytest.mark.parametrize("page", EXTRAS)
def test_extra_page(page, tmp_path, run_python):
    for module in EXTRAS[page]:
        pytest.importorskip(module)
    run_examples(page, tmp_path, run_python)


def anchors(path):
    """Those that GitHub gives a page's headings."""
    prose = re.sub(r"^```.*?^```", "", path.read_text(encoding="utf-8"), flags=re.S | re.M)
    headings = re.findall(r"^#+ (.*)$", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_within_the_project(page):
    for link in re.findall(r"\]\((?!https:)([^)]+)\)", text(page)):
        file, _, anchor = link.partition("#")
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_leads_to_every_page():
    table = text("README.md").partition("## Manual")[2]
    assert set(re.findall(r"([\w-]+\.md)\)", table)) == set(PAGES) - {"README.md"}


def test_the_summary_of_the_agreement_is_that_of_its_data():
    rows = data_files.read(ROOT / "docs/data/agreement.csv")
    for agent in ("random", "mcts", "aupo"):
        sizes = [abs(float(row["z"])) for row in rows if row["flags"].split()[1] == agent]
        assert f"| `{agent}` | {len(sizes)} | {max(sizes)} |" in text("agreement.md")


@pytest.mark.parametrize("budget", [100, 500])
def test_the_summary_of_paired_is_that_of_its_data(budget):
    rows = data_files.read(ROOT / "docs/data/paired.csv")
    count = Counter(row["against_aupo"] for row in rows if row["planner"] == f"paired {budget}")
    cells = [budget, budget, count["better"], count["level"], count["worse"]]
    assert f"| {' | '.join(map(str, cells))} |" in text("choosing.md")


@pytest.mark.parametrize(
    ("file", "rival"), [("prost", "PROST"), ("prost", "1 s"), ("ippc2018", "")]
)
def test_the_summary_against_prost_is_that_of_its_data(file, rival):
    rows = data_files.read(ROOT / f"docs/data/{file}.csv")
    count = Counter(row["first_planner_is"] for row in rows if row["planner"].endswith(rival))
    assert f"| {count['better']} | {count['level']} | {count['worse']} |" in text("choosing.md")


def reference_table(heading):
    """The cells of each row of the first table under this heading."""
    table = re.search(rf"^## {heading}$.*?^(\|.*?\|)$(?!\n\|)", text("reference.md"), re.S | re.M)
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in table[1].splitlines()[2:]]


def test_the_reference_lists_the_public_names():
    listed = [name for row in reference_table("Python") for name in re.findall(r"`(\w+)", row[0])]
    assert sorted(listed) == sorted(jaxupo.__all__)


def test_the_signatures_in_the_reference_can_be_called_as_written():
    written = re.findall(r"`(\w+\(.*?\))`", "".join(row[0] for row in reference_table("Python")))
    assert written
    for signature in written:
        (function,) = ast.parse(f"def {signature}: ...").body
        real = inspect.signature(getattr(jaxupo, function.name))
        names = [argument.arg for argument in function.args.args]
        keywords = {argument.arg: argument.arg for argument in function.args.kwonlyargs}
        assert real.bind(*names, **keywords).arguments == {x: x for x in [*names, *keywords]}


def test_the_reference_lists_the_fields_of_a_decision_and_the_extras():
    def listed(heading):
        return {name for row in reference_table(heading) for name in re.findall(r"\w+", row[0])}

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert listed("Extras") == set(project["optional-dependencies"])
    assert listed("The decision") == set(jaxupo.Decision._fields)


def test_the_reference_lists_the_options_and_agents():
    rows = {row[0].strip("`"): row for row in reference_table("Options")}
    assert sorted(rows) == sorted(["agent", *OPTIONS])
    assert sorted(choices_in(rows["agent"][-1])) == sorted(AGENTS)


def choices_in(meaning):
    return meaning.partition("One of ")[2].removesuffix(".").split(", ")


def agents_in(cell):
    """For "a, b", "all" or "all but a, b". The random agent, which reads nothing, is not meant."""
    named = set(re.findall(r"[\w-]+", cell)) - {"all", "but", "and"}
    return set(AGENTS) - named - {"random"} if cell.startswith("all") else named


@pytest.mark.parametrize("name", OPTIONS)
def test_an_options_row_in_the_reference(name):
    (row,) = [row for row in reference_table("Options") if row[0] == f"`{name}`"]
    option, (_, default, agents, traced, meaning) = OPTIONS[name], row
    value = getattr(Settings, name)
    written = json.dumps(value) if isinstance(value, str) else repr(value)
    assert re.findall(r"`(.*?)`", default) == ([] if value is None else [written])
    assert agents_in(agents) == {each for each, agent in AGENTS.items() if name in agent.options}
    assert (traced == "no") == option.static
    assert choices_in(meaning) == list(option.choices or [""])


@pytest.mark.parametrize("name", ["BitSet", "Noise", "aupo", "planner"])
def test_docstring_example(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(jaxupo, name))
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
