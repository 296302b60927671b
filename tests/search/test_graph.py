"""The graph planner on small problems, against value iteration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.compiling import quick_jit
from tests.plain.tables import HORIZON, as_domain, exact_q, from_rules, random_tables

START = np.int32(0)
BUDGET = 240_000


@functools.cache
def compiled():
    def one(key, tables, iterations, steps_left, memory=None):
        plan = jaxupo.planner(as_domain(tables), iterations, agent="graph", capacity=BUDGET)
        return plan(key, START, steps_left, None, memory)

    return jax.jit(one)


def search(tables, iterations=BUDGET, steps_left=HORIZON, seed=0):
    return jax.device_get(compiled()(jax.random.key(seed), tables, iterations, steps_left))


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


def lock():
    """Twenty right steps in a row pay, and a wrong one leads back to the start."""

    def step(key, place, action):
        place = jnp.where(action == place * place % 3, place + 1, 0)
        return place, place == 20, place == 20

    return jaxupo.Domain(num_actions=3, horizon=24, reset=lambda key: jnp.int32(0), step=step)


def test_memory_finds_what_one_small_search_cannot():
    plan = jaxupo.planner(lock(), 1500, agent="graph", capacity=6000)

    def again(memory, key):
        decision = plan(key, START, memory=memory)
        return decision.memory, decision.q_values.max()

    keys = jax.random.split(jax.random.key(0), 30)  # enough to fill the memory twice
    values = quick_jit(lambda: jax.lax.scan(again, plan.empty_memory(START), keys)[1])()
    assert values[0] < 0.01 and np.all(values[-10:] == 1)


def test_a_sequence_reaches_a_goal_where_no_state_recurs():
    def step(key, state, action):
        place = jnp.where(action == 4, state[0] + 1, 0)
        return (place, jax.random.uniform(key)), place == 15, place == 15

    start = jnp.int32(0), jnp.float32(0)
    domain = jaxupo.Domain(num_actions=6, horizon=15, reset=lambda key: start, step=step)
    plan = quick_jit(jaxupo.planner(domain, 40_000, agent="graph"))
    decision = plan(jax.random.key(0), start)
    assert decision.action == 4 and decision.q_values[4] == 1


def test_rollouts_decide_while_no_policy_has_found_the_goal():
    """The target is two slews south-east away. A young sequence mostly learns that slews cost."""
    domain = jaxupo.make("earth-observation")
    plan = quick_jit(jaxupo.planner(domain, 5000, agent="graph"))
    keys = jax.random.split(jax.random.key(0), 40)
    names = [domain.action_names[plan(key, domain.reset(key)).action] for key in keys]
    assert names.count("slew south-east") >= 30


def test_a_batch_with_its_own_budgets_is_the_searches_one_by_one():
    tables, budgets = random_tables(0), np.int32([1000, 9000])
    keys = jnp.stack([jax.random.key(0)] * 2)
    batch = quick_jit(jax.vmap(compiled(), (0, None, 0, None)))(keys, tables, budgets, HORIZON)
    for at, budget in enumerate(budgets.tolist()):
        np.testing.assert_allclose(batch.q_values[at], search(tables, budget).q_values, rtol=1e-5)


def test_whole_episodes_against_the_clock():
    result = jaxupo.evaluate(lock(), agent="graph", seconds=0.005, episodes=2)
    assert result.iterations >= 2 * 48 + 2 * 512 and result.decisions >= 40
