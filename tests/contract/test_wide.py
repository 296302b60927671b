"""The contract with default options and many actions, of which few are legal."""

from tests.contract import programs, properties


class TestWide(properties.ShortProblems):
    program = programs.WIDE
