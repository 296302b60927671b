"""`mpc` on linear-quadratic problems with noise, against the Riccati controller."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.compiling import optimised_jit

SIZE, STEPS, EFFORT, EPISODES = 8, 20, 0.3, 6


def regulator(moves, pushes, noise, units, start):
    def step(key, state, action):
        action /= units
        state = moves @ state + pushes @ action + noise * jax.random.normal(key, (SIZE,))
        return state, -(state @ state + EFFORT * action @ action), False

    space = jaxupo.Box(-np.inf, np.inf, (SIZE,))
    return jaxupo.Domain(action_space=space, horizon=STEPS, reset=lambda key: start, step=step)


def riccati_gains(moves, pushes):
    cost, gains = np.zeros((SIZE, SIZE)), []
    for _ in range(STEPS):
        ahead = cost + np.eye(SIZE)
        curvature = EFFORT * np.eye(SIZE) + pushes.T @ ahead @ pushes
        gains.append(np.linalg.solve(curvature, pushes.T @ ahead @ moves))
        cost = moves.T @ ahead @ (moves - pushes @ gains[-1])
    return np.array(gains[::-1])


@functools.cache
def compiled():
    def episode(key, gains, *problem):
        """The returns of `mpc` and of the gains, in the same scenario."""
        domain = regulator(*problem)
        plan, start = jaxupo.planner(domain, 20_000), domain.reset(key)

        def act(now, time):
            plan_key, step_key = jax.random.split(jax.random.fold_in(key, time))
            decision = plan(plan_key, now[0], STEPS - time, None, now[2])
            ours, reward, _ = domain.step(step_key, now[0], decision.action)
            exact, best, _ = domain.step(step_key, now[1], -gains[time] @ now[1])
            return (ours, exact, decision.memory), jnp.stack([reward, best])

        first = start, start, plan.empty_memory(start)
        return jax.lax.scan(act, first, jnp.arange(STEPS))[1].sum(axis=0)

    return optimised_jit(episode, like_evaluate=True)


def mixing(rng):
    """Every action moves every state, and the states turn into each other."""
    moves = 0.98 * np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return moves, rng.normal(size=(SIZE, SIZE)) / SIZE**0.5, 0.3


def masses(rng):
    """Four are pushed, and arrive only later. The other four actions just cost."""
    each = np.eye(SIZE // 2)
    return np.kron([[1, 0.2], [0, 1]], each), np.kron([[0, 0], [0.2, 0]], each), 0.1


def walks(rng):
    """Noise piles up unless it is undone."""
    return np.eye(SIZE), np.eye(SIZE), 0.5


@pytest.mark.thorough
@pytest.mark.parametrize("system", [mixing, masses, walks])
def test_the_cost_is_within_3_percent_of_the_optimum_in_any_units(system):
    rng = np.random.default_rng(11)
    moves, pushes, noise = system(rng)
    units, start = 10 ** rng.uniform(-3, 3, SIZE), rng.normal(size=SIZE)
    gains = units[:, None] * riccati_gains(moves, pushes)
    given = [np.float32(each) for each in (gains, moves, pushes, noise, units, start)]
    ours, exact = np.sum([compiled()(jax.random.key(at), *given) for at in range(EPISODES)], axis=0)
    assert ours / exact == pytest.approx(1, abs=0.03)
