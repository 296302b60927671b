"""The contract with default options and many actions, of which few are legal.

Here each agent is compiled as it is for a user.
"""

import pytest

from tests.contract import programs, properties

pytestmark = pytest.mark.thorough


class TestWide(properties.ShortProblems):
    program = programs.WIDE
