"""What the decision rules know of a search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo import checks
from jaxupo.domain import MAX_ACTIONS
from jaxupo.errors import JaxupoError


class Samples(NamedTuple):
    """The trajectories behind some statistics.

    Attributes:
        actions: int32[N], the first action of each. One outside 0 .. A − 1 marks an unused row.
        values: float[N, D + 1], its reward at each depth, then its return.
    """

    actions: jax.Array
    values: jax.Array


class RootStatistics(NamedTuple):
    """For each root action, the moments of the reward at depths 1 .. D and, last, of the return.

    Attributes:
        visits: int32[A]
        mean: float[A, D + 1], 0 where unvisited. The last column is Q.
        variance: float[A, D + 1], the sample variance (divisor n − 1), 0 below two visits.
        samples: Needed only for the kurtosis interval and for grouping by a distance.
    """

    visits: jax.Array
    mean: jax.Array
    variance: jax.Array
    samples: Samples | None = None


def root_statistics(actions: Any, rewards: Any, returns: Any, num_actions: int) -> RootStatistics:
    """Root statistics from the trajectories of any search.

    To merge several searches from one state, concatenate their trajectories.

    Args:
        actions: int[N], the first action of each trajectory. Pad with −1.
        rewards: float[N, D], its undiscounted rewards at depths 1 .. D, and 0 past its end.
        returns: float[N], its whole discounted return.
        num_actions: A.
    """
    num_actions = checks.whole_number("num_actions", num_actions, 1, MAX_ACTIONS)
    actions, rewards, returns = _checked(actions, rewards, returns, num_actions)
    dtype = jnp.result_type(rewards, returns, jnp.float32)
    values = jnp.concatenate([rewards.astype(dtype), returns[:, None].astype(dtype)], axis=1)
    return summarise(Samples(actions.astype(jnp.int32), values), num_actions)


def summarise(samples: Samples, num_actions: int) -> RootStatistics:
    """Two passes, because squares of raw values cancel in float32."""
    visits = sum_by_action(samples, jnp.ones_like(samples.actions), num_actions)
    count = jnp.maximum(visits, 1)[:, None].astype(samples.values.dtype)
    rough = sum_by_action(samples, samples.values, num_actions) / count
    residuals = samples.values - rough.at[samples.actions].get(mode="clip")
    correction = sum_by_action(samples, residuals, num_actions) / count
    squares = sum_by_action(samples, residuals**2, num_actions) - count * correction**2
    variance = jnp.maximum(squares, 0) / jnp.maximum(count - 1, 1)
    return RootStatistics(visits, rough + correction, variance, samples)


def sum_by_action(samples: Samples, values: jax.Array, num_actions: int) -> jax.Array:
    """[N, ...] to [A, ...]"""
    return jax.ops.segment_sum(values, samples.actions, num_actions)


def samples_of(statistics: RootStatistics, purpose: str) -> Samples:
    if statistics.samples is None:
        raise JaxupoError(
            f"{purpose} needs the samples themselves. Build the statistics with "
            "jaxupo.root_statistics, or plan with return_tree=True."
        )
    return statistics.samples


def _checked(*arguments: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    *lists, num_actions = arguments
    try:
        actions, rewards, returns = map(jnp.asarray, lists)
    except (TypeError, ValueError) as error:
        raise JaxupoError(
            f"Trajectories must be arrays of numbers ({error}). Pad short reward lists with 0."
        ) from None
    shapes = [list(array.shape) for array in (actions, rewards, returns)]
    if [len(shape) for shape in shapes] != [1, 2, 1] or len({shape[0] for shape in shapes}) != 1:
        raise JaxupoError(f"Expected actions [N], rewards [N, D] and returns [N], not {shapes}.")
    if not jnp.issubdtype(actions.dtype, jnp.integer):
        raise JaxupoError(f"actions must be integers, not {actions.dtype}.")
    if not checks.is_traced(lists[0]) and any(a >= num_actions for a in jax.device_get(lists[0])):
        raise JaxupoError(f"An action is past {num_actions - 1}. Raise num_actions.")
    return actions, rewards, returns
