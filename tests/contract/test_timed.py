"""What holds of a search against the clock, however few iterations a busy machine allows."""

import numpy as np
import pytest

from tests.contract import problems, programs, properties

pytestmark = pytest.mark.thorough


class TestTimed:
    program = programs.TIMED

    def test_the_optimum_is_found_and_kept(self, plan):
        problem = problems.corridor(3, 3, discount=0.9)
        first = plan(problem)
        properties.assert_optimal(plan(problem, seed=1, memory=first.memory), problem)
        assert (first.iterations > 0).all()

    def test_a_nan_is_reported(self, plan):
        assert not plan(problems.corridor(2, np.nan), exact=False).finite.any()
