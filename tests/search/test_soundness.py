"""What must hold of the recommended agents, on seeded families of problems with exact answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.compiling import optimised_jit
from tests.plain.tables import HORIZON, as_domain, exact_q, from_rules, random_tables

pytestmark = pytest.mark.thorough

AGENTS, BUDGET, END, SEEDS = ["paired", "graph", "mpc"], 20_000, 7, range(6)
START = np.int32(0)


@functools.cache
def compiled(agent, *guides, iterations=BUDGET):
    def one(key, tables, params):
        given = {
            "prior": lambda state, params: params,
            "rollout_policy": lambda key, state, params: params[state],
        }
        options = {name: given[name] for name in guides}
        plan = jaxupo.planner(as_domain(tables), iterations, agent=agent, **options)
        return plan(key, START, None, params)._replace(memory=None)

    return optimised_jit(one, like_evaluate=True) if iterations == BUDGET else jax.jit(one)


def decide(agent, tables, seed, *guides, params=None, **options):
    return jax.device_get(compiled(agent, *guides, **options)(jax.random.key(seed), tables, params))


def fork(random, sure, outcomes):
    """One action pays `sure`. Another leads, some steps later, to (chance, reward) outcomes."""
    (safe, other), wait = random.permutation(3)[:2], random.integers(4)
    rules = {(0, safe): [(1, END, sure)]}
    for step in range(wait + 1):
        last = [(chance, END - at, reward) for at, (chance, reward) in enumerate(outcomes)]
        rules[step, 0 if step else other] = last if step == wait else [(1, step + 1, 0)]
    return from_rules(rules, terminal=[END - 1, END])


def rare_loss(random):
    """The twin of a safe action, but for a rare ruin."""
    chance = 10 ** random.uniform(-2.3, -1)
    return fork(random, 1, [(1 - chance, 1), (chance, -random.uniform(2, 20) / chance)])


def rare_prize(random):
    chance = 10 ** random.uniform(-2, -1)
    return fork(random, 1, [(1 - chance, 0), (chance, random.uniform(2, 20) / chance)])


def losing_gamble(random):
    stake = random.uniform(1, 100)
    return fork(random, stake / 8, [(0.5, stake), (0.5, -stake)])


@pytest.mark.parametrize("family", [rare_loss, rare_prize, losing_gamble])
@pytest.mark.parametrize("agent", AGENTS)
def test_the_choice_and_its_q_are_those_of_the_mean_return(agent, family):
    for seed in SEEDS:
        tables = family(np.random.default_rng(seed))
        exact = np.where(tables.legal[0], exact_q(tables, HORIZON, True), -np.inf)
        found = decide(agent, tables, seed)
        assert found.action == exact.argmax(), seed
        error = np.sqrt(found.statistics.variance[found.action, -1] / found.visits[found.action])
        assert found.q_values[found.action] == pytest.approx(exact.max(), 1e-4, 4 * error)


@pytest.mark.parametrize("iterations", [1, 100, 3000])
@pytest.mark.parametrize("agent", ["graph", "mpc"])
def test_the_iterations_are_kept(agent, iterations):
    domain = as_domain(random_tables(0))
    plan = jaxupo.planner(domain, iterations, agent=agent)
    spent = jax.jit(lambda: plan(jax.random.key(0), START).iterations)()
    assert abs(spent - iterations) <= max(iterations / 10, 32)


@pytest.mark.parametrize("agent", ["graph", "mpc"])
def test_a_flat_prior_changes_nothing(agent):
    for seed in range(40):
        tables = random_tables(seed)._replace(spread=np.full((8, 3), 5, np.float32))
        plain = decide(agent, tables, seed, iterations=100)
        flat = decide(agent, tables, seed, "prior", params=jnp.full(3, 7.0), iterations=100)
        assert flat.action == plain.action, seed


@pytest.mark.parametrize("agent", ["graph", "mpc"])
def test_a_rule_is_left_for_a_clear_gain_and_seldom_for_noise(agent):
    def share_kept(gain):
        """Action 0 is the rule's. The others have noise of their own, and gain this much."""
        rules = {(0, action): [(0.5, END, gain + 1), (0.5, 6, gain - 1)] for action in (1, 2)}
        tables = from_rules(rules | {(0, 0): [(1, END, 0)]}, terminal=[6, END])
        rule = {"params": np.zeros(8, np.int32), "iterations": 200}
        return np.mean(
            [decide(agent, tables, x, "rollout_policy", **rule).action == 0 for x in range(60)]
        )

    assert share_kept(-0.02) > 0.9  # by the best mean alone it would be kept half of the time
    assert share_kept(1.5) == 0


def test_a_remembered_sequence_moves_on_by_the_steps_that_have_passed():
    wanted = jnp.int32([3, 1, 4, 1, 5, 9, 2, 6, 5, 3]) / 10
    domain = jaxupo.Domain(
        action_space=jaxupo.Box(0, 1, ()),
        horizon=len(wanted),
        reset=lambda key: START,
        step=lambda key, time, action: (time + 1, -((action - wanted[time]) ** 2), False),
    )
    plan = jaxupo.planner(domain, 64)
    decide, memory = jax.jit(plan), plan.empty_memory(START)
    for key in jax.random.split(jax.random.key(0), 300):
        memory = decide(key, START, np.int32(10), None, memory).memory
    later = decide(key, np.int32(3), np.int32(7), None, memory)
    np.testing.assert_allclose(later.sequence[:7], wanted[3:], atol=0.05)
