"""The paper's SysAdmin star against dynamic programming over its 1,024 states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.plain import assert_mean, aupo, sysadmin
from tests.plain.sysadmin import ALL_RUNNING, IDLE

pytestmark = pytest.mark.usefixtures("strict_ranks")

THREE_DOWN = ALL_RUNNING - 2**3
OTHERS = [1, 2, 4, 5, 6, 7, 8, 9]
TREES = 4000
# The worked example of the paper: the first reward, the mean at depth 2 and the std at depth 3.
TABLE = {
    0: (8.25, 7.9682, 0.9652),
    1: (8.25, 7.9182, 1.2461),
    3: (8.25, 8.8182, 1.2647),
    IDLE: (9.0, 7.8682, 1.2582),
}


def test_exact_values():
    assert sysadmin.q_values(True)[-1, :, ALL_RUNNING].max() == pytest.approx(411.543, abs=5e-4)
    assert sysadmin.q_values(False)[-1, :, ALL_RUNNING].mean() == pytest.approx(229.156, abs=5e-4)
    for action, row in TABLE.items():
        first, second, third = (sysadmin.reward_moments(THREE_DOWN, action, d) for d in (1, 2, 3))
        assert (first[0], second[0], third[1]) == pytest.approx(row, abs=5e-5)


def test_the_optimal_policy_earns_the_optimum_in_the_domain():
    domain = jaxupo.make("sysadmin")
    policy = sysadmin.q_values(True).argmax(axis=1)[::-1].astype(np.int32)

    def one_step(state, inputs):
        key, actions = inputs
        number = sum(state[machine].astype(jnp.int32) << machine for machine in range(10))
        return domain.step(key, state, actions[number])[:2]

    def play(key):
        inputs = jax.random.split(key, domain.horizon), policy
        return jax.lax.scan(one_step, domain.reset(key), inputs)[1].sum()

    assert_mean(jax.jit(jax.vmap(play))(jax.random.split(jax.random.key(0), 20_000)), 411.543)


@pytest.fixture(scope="module")
def example():
    """Many trees that try each action once, so that all later actions are random."""
    domain = jaxupo.make("sysadmin")
    # The rewards have heavier tails than χ² assumes, so only a high level keeps equals together.
    options = {"depth": 3, "confidence": 1 - 1e-7, "return_filter": False}
    plan = jaxupo.planner(domain, iterations=11, trees=TREES, return_tree=True, **options)
    return jax.device_get(jax.jit(plan)(jax.random.key(0), domain.make_state(down=[3])))


def test_the_search_finds_the_exact_moments(example):
    for action, values in aupo.by_action(*example.statistics.samples).items():
        means, stds = np.array(
            [sysadmin.reward_moments(THREE_DOWN, action, d) for d in (1, 2, 3)]
        ).T
        assert_mean(values, [*means, sysadmin.q_values(False)[-1, action, THREE_DOWN]])
        assert_mean((values[:, :3] - means) ** 2, stds**2)


def test_the_four_groups(example):
    groups = {tuple(np.flatnonzero(row)) for row in example.groups}
    assert groups == {(IDLE,), (3,), (0,), tuple(OTHERS)}


def test_trees_are_independent_and_merged_exactly(example):
    tree, statistics = example.tree, example.statistics
    assert tree.visits.shape == (TREES, 12, 11)
    assert np.all(tree.visits[:, 0] == 1)
    assert np.all(example.visits == TREES)
    returns = tree.q_values[:, 0].astype(np.float64)
    assert len(np.unique(returns, axis=0)) == TREES
    np.testing.assert_allclose(example.q_values, returns.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(statistics.variance[:, -1], returns.var(axis=0, ddof=1), rtol=1e-4)
    for action, values in aupo.by_action(*statistics.samples).items():
        np.testing.assert_allclose(statistics.mean[action], values.mean(axis=0), rtol=1e-6)
        np.testing.assert_allclose(statistics.variance[action], values.var(0, ddof=1), rtol=1e-4)
