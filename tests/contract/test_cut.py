"""The contract where `lookahead` and `rollout_length` cut trajectories before a leaf value."""

import pytest

from tests.contract import problems, programs, properties

pytestmark = pytest.mark.thorough


class TestCut(properties.ShortProblems, properties.LongProblems, properties.LeafValues):
    program = programs.CUT

    def test_only_the_leaf_value_shows_what_lies_past_the_lookahead(self, plan):
        problem = problems.corridor(4, 3)
        properties.assert_optimal(plan(problem), problem)
        properties.assert_optimal(plan(problem, exact=False), problem.but(steps=3))
