"""Options with which CI runs the tests that it skipped without the extras, once it has them."""

from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--fail-on-skip", action="store_true", help="For runs that should have every extra."
    )
    parser.addoption(
        "--list-skipped", type=Path, help="A file to which to add the tests that miss an extra."
    )


def _noted(report, config):
    if not report.skipped or hasattr(report, "wasxfail"):
        return report
    reason = report.longrepr[-1]
    if (listing := config.getoption("list_skipped")) and "could not import" in reason:
        with listing.open("a", encoding="utf-8") as file:
            file.write(f"{report.nodeid}\n")
    if config.getoption("fail_on_skip"):
        report.outcome, report.longrepr = "failed", f"--fail-on-skip: {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _noted((yield), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _noted((yield), item.config)
