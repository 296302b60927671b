"""The graph planner on small problems, against value iteration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.planning import search_shape
from jaxupo.search.graph.probes import empty_graph
from tests.compiling import optimised, optimised_jit
from tests.plain.tables import HORIZON, as_domain, exact_q, from_rules, random_tables

pytestmark = pytest.mark.thorough

START = np.int32(0)
BUDGET = 240_000


def one(key, tables, iterations, steps_left):
    plan = jaxupo.planner(as_domain(tables), iterations, agent="graph", capacity=BUDGET)
    return plan(key, START, steps_left)


compiled = optimised_jit(one, like_evaluate=True)


def search(tables, iterations=BUDGET, steps_left=HORIZON, seed=0):
    return jax.device_get(compiled(jax.random.key(seed), tables, iterations, steps_left))


@pytest.mark.parametrize(("seed", "discount"), [(0, 0.9), (1, 1.0), (2, 0.5), (3, 0.9), (4, 1.0)])
@pytest.mark.parametrize("steps_left", [2, HORIZON])
def test_values_reach_the_optimum_with_cycles_masks_and_ends(seed, discount, steps_left):
    tables = random_tables(seed, discount=discount)
    decision, exact = search(tables, steps_left=steps_left), exact_q(tables, steps_left, True)
    errors = np.sqrt(decision.statistics.variance[:, 0] / decision.visits)
    assert decision.finite and np.all(np.abs(decision.q_values - exact) <= 4 * errors + 0.01)
    assert exact[decision.action] > exact.max() - 0.05
    assert np.abs(exact_q(tables, steps_left, False) - exact).max() > 8 * errors.max()


def test_the_error_falls_with_the_budget():
    tables = random_tables(1)
    exact = exact_q(tables, HORIZON, True)
    small, large = (
        np.mean([np.abs(search(tables, budget, seed=seed).q_values - exact) for seed in range(8)])
        for budget in (1000, BUDGET)
    )
    assert large < small / 3


@pytest.mark.parametrize("state", [0, 1])
@pytest.mark.parametrize("risky", [0, 1])
def test_a_rare_disaster_parts_actions_that_look_alike(state, risky):
    rules = {(0, 0): [(1, 1, 0)], (0, 2): [(1, 7, 0.2)], (1, 0): [(1, 7, 0)]}
    rules[state, 1 - risky], rules[state, risky] = [(1, 7, 1)], [(0.997, 7, 1), (0.003, 6, -1000)]
    tables = from_rules(rules, terminal=[6, 7])
    for seed in range(4):
        decision = search(tables, seed=seed)
        assert decision.action == (0 if state else 1 - risky)
        assert decision.q_values[decision.action] == pytest.approx(1)


def test_nothing_is_visited_with_no_steps_left():
    decision = search(random_tables(0), steps_left=0)
    assert decision.finite and not decision.visits.any() and not decision.q_values.any()


def graph_in(memory, plan):
    like = jax.tree.structure(empty_graph(search_shape(plan.domain, plan.settings), np.float32))
    return like.unflatten(memory.arrays[: like.num_leaves])  # it leads the payload


def lock():
    """Twenty right steps in a row pay, and a wrong one leads back to the start."""

    def step(key, place, action):
        place = jnp.where(action == place * place % 3, place + 1, 0)
        return place, place == 20, place == 20

    return jaxupo.Domain(num_actions=3, horizon=24, reset=lambda key: jnp.int32(0), step=step)


def test_memory_finds_what_one_small_search_cannot():
    plan = jaxupo.planner(lock(), 40, agent="graph")

    def again(memory, key):
        decision = plan(key, START, memory=memory)
        return decision.memory, decision.q_values.max()

    keys = jax.random.split(jax.random.key(0), 30)  # enough to fill the memory
    values = jax.jit(lambda: jax.lax.scan(again, plan.empty_memory(START), keys)[1])()
    assert values[0] < 0.01 and np.all(values[-10:] == 1)


def test_a_sequence_reaches_a_goal_where_no_state_recurs():
    def step(key, state, action):
        place = jnp.where(action == 4, state[0] + 1, 0)
        return (place, jax.random.uniform(key)), place == 15, place == 15

    start = jnp.int32(0), jnp.float32(0)
    domain = jaxupo.Domain(num_actions=6, horizon=15, reset=lambda key: start, step=step)
    plan = jax.jit(jaxupo.planner(domain, 40_000, agent="graph"))
    decision = plan(jax.random.key(0), start)
    assert decision.action == 4 and decision.q_values[4] == 1


def test_a_young_search_heads_for_a_far_target():
    """The target is two slews south-east away. A young sequence mostly learns that slews cost."""
    domain = jaxupo.make("earth-observation")
    plan = jax.jit(jaxupo.planner(domain, 5000, agent="graph"))
    keys = jax.random.split(jax.random.key(0), 40)
    names = [domain.action_names[plan(key, domain.reset(key)).action] for key in keys]
    assert names.count("slew south-east") >= 30


def test_a_lock_is_opened_among_a_thousand_actions_that_mostly_do_nothing():
    """Rows for all actions would leave room for 20 states. One action goes on, and one back."""

    def step(key, place, action):
        place = jnp.where(action == 999, 0, place + (action == 1 + 77 * place))
        return place, place == 12, place == 12

    domain = jaxupo.Domain(num_actions=1000, horizon=14, reset=lambda key: START, step=step)
    plan = jaxupo.planner(domain, 20_000, agent="graph", capacity=20_000)
    decide, memory, actions = jax.jit(plan), plan.empty_memory(START), []
    for key in jax.random.split(jax.random.key(0), 20):
        decision = decide(key, START, np.int32(12), None, memory)
        memory = decision.memory
        actions.append(int(decision.action))
    assert actions[0] == 0 and actions[-5:] == [1] * 5  # it waits while it knows no better
    assert decision.q_values[1] == 1 and not np.delete(decision.q_values, 1).any()
    assert decision.visits[0] > 20 and np.all(decision.visits[2:] == decision.visits[0])


def test_the_policy_goes_on_where_a_state_is_missing():
    """A coin seen after the first step picks one of two long paths, on which no state recurs."""

    def step(key, state, action):
        depth, coin, is_right, _ = state
        flip, noise = jax.random.uniform(key, (2,))
        is_right &= (depth == 0) | (action == coin)
        coin = jnp.where(depth == 0, flip < 0.5, coin)
        return (depth + 1, coin, is_right, noise * (depth > 0)), is_right & (depth > 0), False

    start = jnp.int32(0), jnp.bool_(False), jnp.bool_(True), jnp.float32(0)
    domain = jaxupo.Domain(num_actions=2, horizon=5, reset=lambda key: start, step=step)
    decision = jax.jit(jaxupo.planner(domain, 40_000, agent="graph"))(jax.random.key(0), start)
    # The optimum is 4. A sequence earns 2, and random play after the second step 1.875.
    assert decision.q_values.max() > 3


def test_a_batch_with_its_own_budgets_is_the_searches_one_by_one():
    tables, budgets = random_tables(0), np.int32([1000, 9000])
    keys = jnp.stack([jax.random.key(0)] * 2)
    batch = jax.jit(jax.vmap(one, (0, None, 0, None)))(keys, tables, budgets, HORIZON)
    alone = jax.jit(one)
    for at, budget in enumerate(budgets):
        expected = alone(keys[at], tables, budget, HORIZON)
        np.testing.assert_allclose(batch.q_values[at], expected.q_values, rtol=1e-5)


@optimised()
def test_whole_episodes_against_the_clock():
    result = jaxupo.evaluate(lock(), agent="graph", seconds=0.005, episodes=2)
    assert result.iterations >= 2 * 48 + 2 * 512 and result.decisions >= 40


@pytest.mark.parametrize(("noise", "drift"), [(3, -1), (0, -1), (3, 1)])
def test_a_timed_search_sees_a_late_cost_whatever_the_rewards_do_before(noise, drift):
    """The first action costs a half in the last of 200 steps."""
    q = drifting()(np.float32(noise), np.float32(drift)).q_values
    np.testing.assert_allclose(q[:, 0] - q[:, 1], 0.5, atol=0.05)
    np.testing.assert_allclose(q[:, 0], drift * sum(range(200)), atol=50)


@functools.cache
def drifting():
    def twice(noise, drift):
        def step(key, state, action):
            depth, first = state[0], jnp.where(state[0] == 0, action, state[1])
            reward = drift * depth + noise * jax.random.normal(key) - 0.5 * first * (depth == 199)
            return (depth + 1, first), reward, False

        start = START, START
        domain = jaxupo.Domain(num_actions=2, horizon=200, reset=lambda key: start, step=step)
        plan = jaxupo.planner(domain, agent="graph", seconds=0.05)

        def again(memory, key):
            decision = plan(key, start, memory=memory)
            return decision.memory, decision._replace(memory=None)

        return jax.lax.scan(again, plan.empty_memory(start), jax.random.split(jax.random.key(0)))[1]

    return optimised_jit(twice, like_evaluate=True)


def test_the_probes_of_a_call_without_a_memory_are_found_by_the_next():
    plan, key = jaxupo.planner(lock(), 200, agent="graph"), jax.random.key(0)
    first = jax.jit(plan)(key, START).memory
    second = jax.jit(plan)(key, START, memory=first).memory
    before, after = (graph_in(each, plan) for each in (first, second))
    assert 0 < before.cursor == before.nodes.counts.sum() == after.nodes.counts.sum() / 2
    assert after.nodes.scenarios.sum() == after.cursor  # so no state's count began anew
