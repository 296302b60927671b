"""`--fail-on-skip`, which keeps a broken extra from passing CI as a skipped test."""

import shutil
from pathlib import Path


def test_a_skipped_test_or_module_fails(run_python, tmp_path):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_module.py").write_text("import pytest\npytest.importorskip('absent')")
    (tmp_path / "test_one.py").write_text("import pytest\ndef test_one(): pytest.skip()")
    done = run_python(tmp_path, "-m", "pytest", "--fail-on-skip", "--continue-on-collection-errors")
    assert done.returncode == 1 and " 1 failed, 1 error in " in done.stdout
