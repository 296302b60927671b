"""The options that keep a test of an extra from passing CI as a skipped one."""

import shutil
from pathlib import Path

TESTS = """
import pytest

def test_with_an_extra(): pytest.importorskip("absent")
def test_on_another_system(): pytest.skip()
def test_without(): pass
"""


def test_what_is_skipped_fails_and_what_misses_an_extra_is_listed(run_python, tmp_path):
    shutil.copy(Path(__file__).with_name("skipping.py"), tmp_path / "conftest.py")
    (tmp_path / "test_module.py").write_text("import pytest\npytest.importorskip('absent')")
    (tmp_path / "test_some.py").write_text(TESTS)
    flags = "--fail-on-skip --list-skipped=skipped --continue-on-collection-errors"
    done = run_python(tmp_path, "-m", "pytest", *flags.split())
    assert done.returncode == 1 and " 2 failed, 1 passed, 1 error in " in done.stdout
    listed = (tmp_path / "skipped").read_text().split()
    assert listed == ["test_module.py", "test_some.py::test_with_an_extra"]
