"""The rough value of a successor that is no node: an intercept, and a slope in its steps left.

A state may recur with any number of steps left, so one number would not do.
"""

import jax
import jax.numpy as jnp

from jaxupo.simulation import leaves, rollout
from jaxupo.simulation.rollout import ENDED, Rollout, Simulator, steps_worth


def line(simulator: Simulator, reward: jax.Array, played: Rollout) -> tuple[jax.Array, jax.Array]:
    """Both are float[T], from each first `reward` and the rollout after it."""
    total = rollout.earned(simulator, jnp.ones_like(played.stop), played)
    goes_on, steps = played.stop > 0, jnp.maximum(played.stop - 1, 0)
    worth = steps_worth(steps, simulator.discount).astype(total.dtype)
    if simulator.model.leaf_value is not None:
        intercept, slope = _leaf_value_line(simulator, played)
        return total + played.weight * intercept - slope * worth, slope
    if simulator.length == 0:
        return total, jnp.zeros_like(total)
    # At the episode's last step there is no rollout, and the reward stands in for its mean.
    slope = jnp.where(steps > 0, total / jnp.maximum(worth, 1), reward)
    return jnp.where(goes_on, total - slope * worth, total), jnp.where(goes_on, slope, 0)


def _leaf_value_line(simulator: Simulator, played: Rollout) -> tuple[jax.Array, jax.Array]:
    """The line through the leaf value with the true steps left and with one step left."""
    points = jnp.maximum(simulator.steps_left - played.stop, 1), jnp.ones_like(played.stop)
    far, near = (leaves.value(simulator, played.state, x, played.stop == ENDED) for x in points)
    width = steps_worth(points[0], simulator.discount).astype(simulator.dtype) - 1
    slope = jnp.where(width > 0, (far - near) / jnp.where(width > 0, width, 1), near)
    return near - slope, slope
