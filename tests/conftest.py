import gc
import os
import subprocess
import sys

import jax
import pytest

from tests.compiling import QUICKLY

_SET_UP_BY_THE_COMMAND = ("JAX_", "JAXUPO_", "XLA_")


def pytest_configure():
    # XLA reads its flags when the first array is made. Flags from outside come last, and so win.
    os.environ["XLA_FLAGS"] = f"{QUICKLY['XLA_FLAGS']} {os.environ.get('XLA_FLAGS', '')}"
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only profilers read them
    gc.set_threshold(100_000)  # or tracing has the collector go through all of JAX's caches


def pytest_addoption(parser):
    parser.addoption(
        "--fail-on-skip", action="store_true", help="For runs that should have every extra."
    )


def _failed_if_skipped(report, config):
    if report.skipped and not hasattr(report, "wasxfail") and config.getoption("fail_on_skip"):
        report.outcome, report.longrepr = "failed", f"--fail-on-skip: {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _failed_if_skipped((yield), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _failed_if_skipped((yield), item.config)


@pytest.fixture(scope="module")
def strict_ranks():
    """Makes implicit broadcasting an error, as some users do."""
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def run_python():
    """Runs Python in a folder, which also takes its caches, and gives the finished process."""

    def run(folder, *arguments, **variables):
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(_SET_UP_BY_THE_COMMAND)
        }
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=folder,
            env=inherited | {"XDG_CACHE_HOME": str(folder / "cache")} | variables,
            capture_output=True,
            encoding="utf-8",
            timeout=1800,
        )

    return run
