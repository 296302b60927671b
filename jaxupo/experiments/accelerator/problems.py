"""Small problems on which a device is checked, and what play in them should earn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.problem.domain import Domain
from jaxupo.problem.registry import make
from jaxupo.problem.spaces import Box

MACHINES, HORIZON, ITERATIONS = 10, 6, 50  # of SysAdmin: short, so that it compiles quickly
_SIZE = 32  # of the plant's state, so that its product is left to the device's matrix units


def sysadmin() -> Domain:
    return make("sysadmin", machines=MACHINES, horizon=HORIZON)


def plant() -> Domain:
    """A noisy linear system with real actions. A GPU multiplies its matrix in TF32."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(_SIZE, _SIZE)))[0]
    matrix = (0.9 * np.eye(_SIZE) + 0.05 * rotation).astype(np.float32)

    def step(key: jax.Array, x: jax.Array, push: jax.Array) -> tuple[Any, Any, bool]:
        x = matrix @ x + 0.5 * push + 0.1 * jax.random.normal(key, x.shape)
        return x, -(x**2).mean(), False

    space = Box(-1.0, 1.0, shape=())
    return Domain(action_space=space, horizon=HORIZON, reset=lambda _: jnp.ones(_SIZE), step=step)


def shop() -> Domain:
    """Its Poisson, binomial and gamma draws depend on the state."""

    def step(key: jax.Array, stock: jax.Array, order: jax.Array) -> tuple[Any, Any, bool]:
        keys = jax.random.split(key, 3)
        sold = jnp.minimum(stock, jax.random.poisson(keys[0], 2.0 + stock))
        kept = jax.random.binomial(keys[1], stock - sold, 0.8).astype(stock.dtype)
        return kept + 5 * order, sold * jax.random.gamma(keys[2], 2.0) - 5 * order, False

    return Domain(num_actions=5, horizon=HORIZON, reset=lambda _: jnp.int32(10), step=step)


PROBLEMS = {"SysAdmin": sysadmin, "a linear plant": plant, "a shop": shop}


def exact_returns() -> tuple[float, float]:
    """Of random play and of the best in SysAdmin, by dynamic programming."""
    running = np.arange(2**MACHINES)[:, None] >> np.arange(MACHINES) & 1
    support = np.tile((1 + running[:, :1]) / 2, MACHINES)
    support[:, 0] = (1 + running[:, 1:].sum(axis=1)) / MACHINES
    chances = np.where(running, 0.45 + 0.5 * support, 0.05)
    moves = np.where(running[None], chances[:, None], 1 - chances[:, None]).prod(axis=2)
    rebooted = np.arange(2**MACHINES)[:, None] | np.append(1 << np.arange(MACHINES), 0)
    rewards = running.sum(axis=1, keepdims=True) - 0.75 * (np.arange(MACHINES + 1) < MACHINES)
    random = best = np.zeros(2**MACHINES)
    for _ in range(HORIZON):
        random = (rewards + moves @ random[rebooted]).mean(axis=1)
        best = (rewards + moves @ best[rebooted]).max(axis=1)
    return float(random[-1]), float(best[-1])
