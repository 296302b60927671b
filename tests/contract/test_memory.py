"""The contract with a memory, and with traced options."""

from tests.contract import problems, programs, properties


class TestMemory(properties.ShortProblems, properties.LongProblems, properties.Memory):
    program = programs.MEMORY

    def test_a_batch_agrees_with_single_calls(self, plan):
        problem = problems.coin(wait=1).but(noise=0.1)
        places = {"state": [0, 1, 2, 5], "steps": [3, 2, 1, 1], "memory": plan(problem).memory}
        properties.assert_alike(
            plan.under_vmap(problem, seed=1, **places), plan.one_by_one(problem, seed=1, **places)
        )
