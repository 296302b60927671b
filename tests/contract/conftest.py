import pytest

from tests.contract.programs import as_parameters, planner_for

pytest.register_assert_rewrite("tests.contract.properties")


def pytest_generate_tests(metafunc):
    if "plan" in metafunc.fixturenames:
        agents = as_parameters(metafunc.cls.program.agents)
        metafunc.parametrize("plan", agents, indirect=True, scope="class")


@pytest.fixture(scope="class")
def plan(request):
    """Each agent of the program that the test's class names. An agent's tests run in a row."""
    return planner_for(request.param, request.cls.program)
