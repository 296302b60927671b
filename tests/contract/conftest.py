import pytest

from tests.contract.programs import SEARCHING, planner_for

pytest.register_assert_rewrite("tests.contract.properties")


@pytest.fixture(params=SEARCHING)
def plan(request):
    """Each agent that searches, in the program that the test's class names."""
    return planner_for(request.param, request.cls.program)
