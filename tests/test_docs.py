"""The manual's examples run, its links lead somewhere, and it lists every option."""

import doctest
import re
from pathlib import Path

import pytest

import jaxupo
from jaxupo.settings import OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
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


@pytest.mark.parametrize("page", sorted(set(filter(examples, PAGES)) - {"README.md", *EXTRAS}))
def test_page(page, tmp_path, run_python):
    run_examples(page, tmp_path, run_python)


@pytest.mark.parametrize("page", EXTRAS)
def test_extra_page(page, tmp_path, run_python):
    for module in EXTRAS[page]:
        pytest.importorskip(module)
    run_examples(page, tmp_path, run_python)


@pytest.mark.parametrize("page", PAGES)
def test_links_within_the_project(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", text(page))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_every_option_and_public_name_is_in_the_reference():
    names = [*OPTIONS, *jaxupo.__all__]
    assert [name for name in names if f"`{name}" not in text("reference.md")] == []


@pytest.mark.parametrize("name", ["BitSet", "Noise", "aupo", "planner"])
def test_docstring_example(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(jaxupo, name))
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
