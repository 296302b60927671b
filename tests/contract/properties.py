"""What every agent must do. A test class takes those that apply to its program."""

import jax
import numpy as np
import pytest

from tests.contract import problems
from tests.contract.problems import ACTIONS, LONG, SHORT
from tests.contract.programs import LANES

NOT_FINITE = {"nan": np.nan, "signed nan": np.copysign(np.nan, -1), "inf": np.inf, "-inf": -np.inf}


def best_for(decisions, problem, state=0):
    """An agent that gives its sequence plans open-loop, and cannot count on what it will see."""
    return problem.best(state) if decisions.sequence is None else problem.best_open_loop(state)


def assert_optimal(decisions, problem, state=0, numbers=range(ACTIONS)):
    best = numbers[best_for(decisions, problem, state)]
    legal = [numbers[a] for a in problem.actions(state)]
    assert decisions.finite.all()
    assert decisions.action.tolist() == [best] * LANES, (
        decisions.q_values[:, legal].tolist(),
        decisions.visits[:, legal].tolist(),
    )
    assert not np.delete(decisions.visits, legal, axis=1).any()
    if problem.is_settled_at_the_root:
        np.testing.assert_allclose(
            decisions.q_values[:, best], max(problem.q(state).values()), 1e-4
        )


def assert_alike(first, second):
    def compare(a, b):
        np.testing.assert_allclose(a.astype(float), b.astype(float), rtol=1e-4, atol=1e-4)

    jax.tree.map(compare, first._replace(memory=None), second._replace(memory=None))


class ShortProblems:
    @pytest.mark.parametrize("name", SHORT)
    def test_the_optimum_is_found(self, plan, name):
        assert_optimal(plan(SHORT[name]), SHORT[name])

    def test_the_optimum_is_found_at_each_value_of_each_traced_option(self, plan):
        changes = [{name: value} for name, each in plan.traced.items() for value in each[1:]]
        for change in [{}, *changes]:
            for problem in (problems.coin(), problems.walk(3)):
                assert_optimal(plan(problem, seed=1, **change), problem)

    @pytest.mark.parametrize("scale", [1e-6, 1e6])
    def test_scaling_the_rewards_keeps_the_choice(self, plan, scale):
        assert_optimal(plan(problems.coin().with_rewards(scale)), problems.coin())

    @pytest.mark.parametrize("shift", [-1e3, 1e5])
    def test_shifting_the_last_reward_keeps_the_choice(self, plan, shift):
        assert_optimal(plan(problems.coin().with_rewards(1, shift, [5])), problems.coin())

    @pytest.mark.parametrize("shift", [-1e3, 1e5])
    def test_shifting_every_reward_keeps_the_choice(self, plan, shift):
        # This sets the Q of different depths apart. The paper's Global Std grows with that, and UCB
        # then plays almost at random. So here even a random guess at the coin must pay.
        problem = problems.coin(miss=1.0)
        assert_optimal(plan(problem.with_rewards(1, shift)), problem)

    @pytest.mark.parametrize("name", ["a coin to name", "a walk with early ends", "a dead end"])
    def test_renumbering_the_actions_keeps_the_choice(self, plan, name):
        count = plan.program.num_actions
        for numbers in (np.arange(count)[::-1], np.random.default_rng(0).permutation(count)):
            assert_optimal(plan(SHORT[name], numbers=numbers), SHORT[name], numbers=numbers)

    @pytest.mark.parametrize("name", NOT_FINITE)
    def test_a_reward_that_is_not_finite_is_reported(self, plan, name):
        for step in (1, 2, 3):
            decisions = plan(problems.hazard(NOT_FINITE[name], step), exact=False)
            assert not decisions.finite.any(), step
            assert set(decisions.action) <= {0, 1}

    def test_a_reward_past_the_last_step_is_never_met(self, plan):
        problem = problems.hazard(np.nan, 3).but(steps=2)
        assert_optimal(plan(problem), problem)

    def test_a_search_does_not_depend_on_the_others_in_its_batch(self, plan):
        problem = problems.coin(wait=1).but(noise=0.1)
        alike, mixed = plan(problem), plan(problem, state=[0, 1, 5, 0], steps=[3, 2, 1, 0])
        assert_alike(*(jax.tree.map(lambda leaf: leaf[0], each) for each in (alike, mixed)))
        assert mixed.finite.all()
        assert mixed.action[1] == best_for(mixed, problem.but(steps=2), 1)
        assert not mixed.visits[2:].any()  # no legal action, and no steps left


class LongProblems:
    @pytest.mark.parametrize("name", LONG)
    def test_the_optimum_is_found_over_many_steps(self, plan, name):
        assert_optimal(plan(LONG[name]), LONG[name])


class LeafValues:
    """The other properties, which hold with an exact leaf value, show that it never harms."""

    def test_the_search_sees_past_a_leaf_value_of_zero(self, plan):
        for problem in (problems.walk(3), problems.corridor(3, 3)):
            decisions = plan(problem, exact=False)  # the first zeros stay in Q, so it is not exact
            assert decisions.finite.all()
            assert decisions.action.tolist() == [problem.best()] * LANES


class Memory:
    def test_a_search_in_parts_is_about_as_good_as_a_whole_one(self, plan):
        problem = problems.bandit(gap=12 / np.sqrt(plan.budget * plan.static.get("trees", 1)))

        def share_right(*parts):
            actions = []
            for seed in range(24):
                memory = None
                for call, part in enumerate(parts):
                    iterations = plan.budget * part // sum(parts)
                    found = plan(problem, seed=[seed, call], memory=memory, iterations=iterations)
                    memory = found.memory
                actions.append(found.action)
            return np.mean(np.array(actions) == problem.best())

        # A small first part must rule nothing out, and a small last one must use the earlier ones.
        whole, continued = share_right(1), share_right(1, 15, 15, 1)
        assert whole >= 0.7
        assert continued >= whole - 0.12  # about three standard errors

    def test_the_optimum_is_found_with_the_memory_of_the_step_before(self, plan):
        problem = problems.coin(wait=1)
        memory = plan(problem).memory
        for state, steps in ((1, 2), (3, 1)):
            decisions = plan(problem, seed=state, state=state, steps=steps, memory=memory)
            assert_optimal(decisions, problem.but(steps=steps), state)
            memory = decisions.memory

    @pytest.mark.parametrize("order", [(3, 5), (5, 3)])
    def test_a_memory_of_other_steps_left_does_not_mislead(self, plan, order):
        first, second = (problems.annuity(3, steps) for steps in order)
        assert_optimal(plan(second, seed=1, memory=plan(first).memory), second)

    @pytest.mark.parametrize("name", NOT_FINITE)
    @pytest.mark.parametrize("wait", [0, 1], ids=["same state", "successor"])
    def test_a_remembered_nan_is_reported_or_harmless(self, plan, name, wait):
        first = plan(problems.coin(NOT_FINITE[name], wait), valued=problems.coin(wait=wait))
        assert not first.finite.any()
        clean, memory = problems.coin(wait=wait), first.memory
        for seed in (1, 2):  # nor may it be forgotten one call later, while it still does harm
            later = plan(clean, seed=seed, state=wait, steps=2, memory=memory)
            values = later.q_values if later.tree is None else later.tree.q_values
            is_sound = np.isfinite(values).reshape(LANES, -1).all(axis=1)
            is_sound &= later.action == best_for(later, clean.but(steps=2), wait)
            assert (is_sound | ~later.finite).all()
            memory = later.memory
