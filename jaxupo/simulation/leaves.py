"""What lies beyond the states at which T trajectories were cut."""

import jax
import jax.numpy as jnp

from jaxupo.problem.domain import State
from jaxupo.simulation.model import is_dead_end
from jaxupo.simulation.rollout import ENDED, Rollout, Simulator


def value(
    simulator: Simulator, state: State, steps_left: jax.Array, has_ended: jax.Array
) -> jax.Array:
    """float[T]: the model's leaf value, or 0 where play is over."""
    model = simulator.model
    assert model.leaf_value is not None
    is_over = has_ended | (steps_left <= 0) | is_dead_end(model, state)
    return jnp.where(is_over, 0, model.leaf_value(state, steps_left).astype(simulator.dtype))


def beyond(simulator: Simulator, played: Rollout) -> jax.Array | float:
    """float[T]: the value of the rollouts' last states, discounted as their rewards are."""
    if simulator.model.leaf_value is None:
        return 0.0
    steps_left = simulator.steps_left - played.stop
    return played.weight * value(simulator, played.state, steps_left, played.stop == ENDED)
