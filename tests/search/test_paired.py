"""Pairing, and the paired planner against a plain Python account of its root."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.plain import assert_mean

pytestmark = pytest.mark.usefixtures("strict_ranks")

ACTIONS, ITERATIONS, LANES = 10, 64, 200
FINALISTS, PATIENCE = 3, 0.25


def gamble(means, spreads, legal):
    """Pays the first action's mean, then a normal draw at that action's spread, then a die."""

    def step(key, state, action):
        time, first = state
        first = jnp.where(time == 0, action, first)
        draw = jaxupo.Noise(key).normal(0)
        reward = jnp.stack([means[first], spreads[first] * draw, action / 8])[time]
        return (time + 1, first), reward, False

    def legal_actions(state):
        return legal | (state[0] > 0)

    return jaxupo.Domain(
        num_actions=ACTIONS,
        horizon=3,
        reset=lambda key: (0, 0),
        step=step,
        legal_actions=legal_actions,
    )


@functools.cache
def compiled(**options):
    def one(key, means, spreads, legal, steps_left):
        plan = jaxupo.planner(gamble(means, spreads, legal), return_tree=True, **options)
        return plan(key, (jnp.int32(0), jnp.int32(0)), steps_left)

    return jax.jit(jax.vmap(one, (0, None, None, None, None)))


def search(means, spreads, legal=range(ACTIONS), steps_left=3, **options):
    keys = jax.random.split(jax.random.key(0), LANES)
    means, spreads = (np.broadcast_to(np.float32(x), ACTIONS) for x in (means, spreads))
    run = compiled(**{"agent": "paired", "iterations": ITERATIONS} | options)
    return jax.device_get(run(keys, means, spreads, np.isin(range(ACTIONS), legal), steps_left))


def rounds(actions, values, legal):
    """Check each round's field. Gives the finished rounds, as {action: (first reward, return)}."""
    played, waiting, spent = [], set(legal), 0
    while spent < len(actions):
        size = round(len(legal) * min(FINALISTS / len(legal), 1) ** (spent / len(actions)))
        q = {a: np.mean([r[a][1] for r in played] or [0.0]) for a in waiting}
        distinct = sorted(set(q.values()), reverse=True)
        copies = sorted(q.values(), reverse=True)
        for value in distinct:
            copies.remove(value)
        if len(distinct) > 1 and spent + len(distinct) - 1 >= PATIENCE * len(actions):
            copies = []
        size = min(size, len(distinct + copies))
        field = actions[spent : spent + size].tolist()
        assert len(set(field)) == len(field)
        assert [q[a] for a in field] == pytest.approx((distinct + copies)[: len(field)], abs=1e-5)
        if len(field) == size:
            played.append(dict(zip(field, np.float64(values[spent : spent + size]), strict=True)))
        waiting, spent = set(field), spent + size
    return played


@pytest.mark.parametrize("legal", [range(ACTIONS), [1, 2, 4, 7, 8], [3, 6], [5]])
def test_rounds_and_choice_follow_the_plain_rules(legal):
    means = [0.1, 0.5, 0.5, 0.3, 0.0, 0.5, 0.2, 0.45, -0.1, 0.4]
    spreads = [1.2, 0.5, 0.5, 0.9, 1.5, 0.5, 1.1, 0.7, 1.7, 0.8]  # 1, 2 and 5 are one action
    decisions = search(means, spreads, legal, steps_left=2)
    assert (decisions.visits.sum(axis=1) == ITERATIONS).all()
    for action, *samples in zip(decisions.action, *decisions.statistics.samples, strict=True):
        played = rounds(*samples, legal)
        values = {a: np.mean([each[a][1] for each in played]) for a in played[-1]}
        assert values[action] == pytest.approx(max(values.values()), abs=1e-4)


def test_a_small_edge_is_found_under_loud_shared_noise():
    assert (search(0.01 * (np.arange(ACTIONS) == 6), 100, steps_left=2).action == 6).all()


def test_copies_of_the_best_action_leave_room_for_its_rivals():
    decisions = search([1, 1, 1, 1, 1, 1, 0.9, 0.8, 0, 0], 1, steps_left=2)
    assert (decisions.visits[:, 6:8].min(axis=1) >= decisions.visits.max(axis=1) - 1).all()
    assert (decisions.action < 6).all()
    assert not decisions.groups[:, 6, 7].any()


def test_no_noise_and_no_steps_give_finite_results():
    assert (search(np.arange(ACTIONS), 0, steps_left=2).action == ACTIONS - 1).all()
    over = search(0, 1, [4], steps_left=0)
    assert over.finite.all()
    assert (over.action == 4).all()


def test_several_trees_and_fewer_iterations_than_actions():
    decisions = search(np.arange(ACTIONS), 0, steps_left=2, iterations=4, trees=3)
    assert (decisions.visits.sum(axis=1) == 12).all()
    assert (decisions.visits[np.arange(LANES), decisions.action] > 0).all()


def test_pairing_gives_each_actions_kth_visit_the_same_scenario_and_rollout():
    decisions = search(0, 1, agent="mcts", root="uniform", iterations=4 * ACTIONS, pairing=True)
    returns = decisions.statistics.samples.values[:, :, -1].reshape(LANES, 4, ACTIONS)
    np.testing.assert_allclose(returns, returns[:, :, :1].repeat(ACTIONS, axis=2), atol=1e-6)
    # Across visits the draws stay independent, and of the right distribution.
    draws = returns[:, :, 0]
    assert abs(np.corrcoef(draws[:, 0], draws[:, 1])[0, 1]) < 0.25
    assert draws.mean() == pytest.approx(4.5 / 8, abs=0.15)
    assert draws.std() == pytest.approx(math.sqrt(1 + 8.25 / 64), abs=0.1)


@pytest.mark.parametrize("num_actions", [5, 70])
def test_paired_rollouts_are_uniform_and_agree_wherever_the_first_draw_is_legal(num_actions):
    """The first action decides whether action 0 is legal next. The second is the reward."""
    actions = np.arange(num_actions)

    def legal_actions(state):
        time, first = state
        return jnp.where(time == 0, actions < 2, (actions != 3) & (actions >= first))

    domain = jaxupo.Domain(
        num_actions=num_actions,
        horizon=2,
        reset=lambda key: (0, 0),
        step=lambda key, state, action: ((state[0] + 1, action), state[0] * action, False),
        legal_actions=legal_actions,
    )
    plan = jax.vmap(jaxupo.planner(domain, 2, agent="mcts", pairing=True), (0, None))
    keys = jax.random.split(jax.random.key(0), 20_000)
    wide, narrow = np.array(jax.jit(plan)(keys, (np.int32(0), np.int32(0))).q_values[:, :2].T)
    for drawn, legal in ((wide, actions != 3), (narrow, (actions != 3) & (actions > 0))):
        assert_mean(drawn[:, None] == actions, legal / legal.sum())
    # Drawing by rank would agree half the time.
    assert (wide == narrow).mean() > (num_actions - 2) / num_actions
