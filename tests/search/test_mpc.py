"""`mpc` in a space, on problems whose optimum is known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.compiling import optimised_jit

STEPS = 40


def cart(unit, bet, effort, pull, prize, cliff):
    """A push moves it. It pays for effort and for distance from 0, or earns for its place."""

    def step(key, state, push):
        (place, time), push = state, push[0] / unit
        place += push
        reward = -effort * push**2 - pull * place**2 + cliff * jnp.minimum(place, 1)
        reward += bet * push * jaxupo.Noise(key).normal(0)
        at_the_end = prize * (place > 3) - 100 * cliff * (place > 0)
        return (place, time + 1), reward + (time == STEPS - 1) * at_the_end, False

    space = jaxupo.Box(-np.inf, np.inf)
    start = jnp.float32(1), jnp.int32(0)
    return jaxupo.Domain(action_space=space, horizon=STEPS, reset=lambda key: start, step=step)


@functools.cache
def compiled():
    def episode(key, numbers):
        domain = cart(*numbers)
        plan, start = jaxupo.planner(domain, 6000), domain.reset(key)

        def act(now, time):
            plan_key, step_key = jax.random.split(jax.random.fold_in(key, time))
            decision = plan(plan_key, now[0], STEPS - time, None, now[1])
            state, reward, _ = domain.step(step_key, now[0], decision.action)
            return (state, decision.memory), (now[0][0], decision._replace(memory=None), reward)

        return jax.lax.scan(act, (start, plan.empty_memory(start)), jnp.arange(STEPS))[1]

    return optimised_jit(episode, like_evaluate=True)


def play(unit=1, bet=0, effort=1, pull=0, prize=0, cliff=0):
    numbers = np.float32([unit, bet, effort, pull, prize, cliff])
    places, decisions, rewards = jax.device_get(compiled()(jax.random.key(0), numbers))
    assert decisions.finite.all()
    np.testing.assert_array_equal(decisions.sequence[:, 0], decisions.action)
    return places, decisions.action[:, 0] / unit, rewards


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.thorough
def test_a_regulator_is_near_the_riccati_cost_in_any_unit(unit):
    assert -play(unit, pull=1)[2].sum() == pytest.approx((5**0.5 - 1) / 2, rel=0.03)


@pytest.mark.thorough
def test_a_bet_that_wins_in_some_scenarios_is_not_taken():
    """A plan that is fitted to one scenario stakes 1 on its outcome in every step."""
    assert np.mean(play(bet=2)[1] ** 2) < 0.1


@pytest.mark.thorough
def test_a_prize_past_the_short_plan_is_won_with_the_least_effort():
    assert play(prize=1)[2].sum() == pytest.approx(1 - 2**2 / STEPS, abs=0.01)


@pytest.mark.thorough
def test_a_late_cost_outweighs_what_the_short_plan_sees():
    assert play(cliff=1)[2].sum() > 30  # to stay put earns −60


def test_a_plan_that_overflows_is_ruled_out_where_the_range_is_open():
    """Past a push of 2 the reward is NaN, and noise decides just where."""

    def step(key, state, push):
        reward = jnp.log(2 + 0.1 * jaxupo.Noise(key).normal(0) - push[0]) + push[0]
        return state, reward, False

    space, key = jaxupo.Box(-np.inf, np.inf), jax.random.key(0)
    domain = jaxupo.Domain(action_space=space, horizon=3, reset=lambda key: 0.0, step=step)
    decision = jax.jit(jaxupo.planner(domain, 3000))(key, domain.reset(key))
    assert decision.finite
    assert decision.action[0] == pytest.approx(1, abs=0.15)
