"""The manual's examples print what they promise, its tables are its data's, its links lead
somewhere, and it lists every option.

A `print` promises its output in a comment on its line, or in a `text` block right after the code.
So may a block with one `jaxupo` command. A promise is exact but for spaces, unless it `varies`.
"""

import ast
import doctest
import inspect
import json
import re
import shlex
import tomllib
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pytest

import jaxupo
from jaxupo.agents import AGENTS
from jaxupo.options import OPTIONS
from jaxupo.settings import Settings
from scripts import data_files
from tests.compiling import QUICKLY

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
EXTRAS = {
    "environments.md": ["jumanji"],
    "from-mctx.md": ["mctx"],
    "rddl.md": ["pyRDDLGym"],
}
DECIMAL = r"-?\d+\.\d+"


class Promise(NamedTuple):
    lines: list[str]
    varies: bool = False


class Example(NamedTuple):
    code: str
    promises: list[Promise]


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(markdown):
    """Each code block's language and code, and the `text` block right after it, if there is one."""
    fenced = r"^```([^\n]*)\n(.*?)^```\n(?:\n```text( varies)?\n(.*?)^```\n)?"
    for language, code, varies, output in re.findall(fenced, markdown, re.S | re.M):
        assert language in ("python", "sh", "toml"), f"Nothing checks this block:\n{code}"
        assert not output or language == "python" or code.startswith("jaxupo "), code
        yield language, code, [Promise(output.splitlines(), bool(varies))] if output else []


def program(markdown):
    """All the Python blocks as one."""
    codes, promises = [], []
    for language, code, shown in blocks(markdown):
        if language == "python":
            comments = re.findall(r"\bprint\(.*?(?:  # (.*))?$", code, re.MULTILINE)
            assert shown or all(comments), f"A print promises nothing in:\n{code}"
            codes.append(code)
            promises += [Promise([comment]) for comment in comments if comment] + shown
    return Example("\n".join(codes), promises)


def hold(promises, output):
    printed = output.splitlines()
    for said, varies in promises:
        found, printed = printed[: len(said)], printed[len(said) :]
        if varies:
            hold_roughly(said, found)
        else:
            assert [line.split() for line in found] == [line.split() for line in said]
    assert printed == []


def hold_roughly(said, found):
    """Rounding may change decimals and so the lines' order, but means stay in their intervals."""

    def shape(lines):
        return sorted(re.sub(DECIMAL, "x", line).split() for line in lines)

    assert shape(found) == shape(said)
    means = (re.findall(rf"({DECIMAL}) ± ({DECIMAL})", "\n".join(x)) for x in (said, found))
    for (mean, error), (actual, _) in zip(*means, strict=True):
        assert float(actual) == pytest.approx(float(mean), abs=float(error))


def runs(page):
    """Python's arguments, and what that run promises."""
    code, promises = program(text(page))
    if code:
        yield ["-c", code], promises
    for language, command, shown in blocks(text(page)):
        if language == "sh" and shown:
            yield ["-m", *shlex.split(command.replace("\\\n", ""))], shown


@pytest.fixture
def check(tmp_path, run_python):
    def check(page):
        for arguments, promises in runs(page):
            done = run_python(tmp_path, *arguments, **QUICKLY)
            assert done.returncode == 0, done.stderr
            hold(promises, done.stdout)

    return check


WITH_CODE = [page for page in PAGES if any(runs(page))]  # it fails on an unchecked promise


def test_the_readme_example_prints_what_it_says(check):
    check("README.md")


@pytest.mark.parametrize("page", sorted(set(WITH_CODE) - {"README.md", *EXTRAS}))
@pytest.mark.thorough
def test_page(page, check):
    check(page)


@pytest.mark.parametrize("page", EXTRAS)
@pytest.mark.thorough
def test_extra_page(page, check):
    for module in EXTRAS[page]:
        pytest.importorskip(module)
    check(page)


SAMPLE = """```python
print(a)  # 1.5
print(b)
```

```text varies
b 2.0 ± 0.5
c 7 0.25
```
"""


def test_a_promise_that_varies_leaves_decimals_and_order_open():
    hold(program(SAMPLE).promises, "1.5\nc 7 -3.5\nb 2.4 ± 0.6\n")


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("1.5", "1.6"), ("2.0", "2.6"), ("7", "8"), ("c", "d"), ("c 7 0.25", ""), ("25", "25\nmore")],
)
def test_a_broken_promise_fails(right, wrong):
    output = "1.5\nb 2.0 ± 0.5\nc 7 0.25\n".replace(right, wrong)
    with pytest.raises(AssertionError):
        hold(program(SAMPLE).promises, output)


@pytest.mark.parametrize(
    ("right", "wrong"), [("```python", "```py"), ("\n```text", "Prose.\n```text"), ("varies", "x")]
)
def test_a_promise_that_would_go_unchecked_fails(right, wrong):
    with pytest.raises(AssertionError):
        program(SAMPLE.replace(right, wrong))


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


def test_the_benchmarks_tables_are_those_of_the_data():
    """`python -m scripts.data_files` makes them again."""
    page = text("benchmarks.md")
    assert page == data_files.benchmarks_page()
    assert "\n|" not in re.sub(r"<!-- table: .*?<!-- end -->", "", page, flags=re.DOTALL)


def data(name):
    return data_files.read(ROOT / f"docs/data/{name}.csv")


def test_the_readmes_figures_are_those_of_the_data():
    def verdicts(name, planner, column="first_planner_is"):
        return Counter(row[column] for row in data(name) if row["planner"] == planner)

    def record(count):
        return f"wins {count['better']} and loses {count['worse']} of {count.total()} "

    speed = float(data("speed-domains")[-1]["Over the authors at 100"])
    command = next(row["Figure"] for row in data("speed-other") if row["--only"] == "command")
    paired = verdicts("paired", "paired 100", "against_aupo")
    figures = " ".join(text("README.md").split())
    assert f"makes {speed:.0f} times as many" in figures
    assert f"is {command.removesuffix('×')} times as fast" in figures
    assert f"on {paired['better']} of the {paired.total()} domains" in figures
    assert f"and loses on {paired['worse'] or 'none'}." in figures
    assert record(verdicts("prost", "PROST")) in figures
    assert record(verdicts("control", "best at 1 s")) in figures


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
