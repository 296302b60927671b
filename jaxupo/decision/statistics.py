"""What the decision rules know of a search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.lanewise import WIDE, get_row, lane_index, ordered_sum
from jaxupo.compiler.lanes.meshes import on_any_mesh
from jaxupo.errors import JaxupoError
from jaxupo.problem import checks
from jaxupo.problem.domain import MAX_ACTIONS
from jaxupo.problem.exporting import check_is_fixed, exportable

_FEW_ROWS = 256


@exportable("Samples")
class Samples(NamedTuple):
    """The trajectories behind some statistics.

    Attributes:
        actions: int32[N], the first action of each. One outside 0 .. A − 1 marks an unused row.
        values: float[N, D + 1], its reward at each depth, then its return.
    """

    actions: jax.Array
    values: jax.Array


@exportable("RootStatistics")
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


@on_any_mesh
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
    """The statistics of one search's samples."""
    statistics = over_lanes(lambda samples, _: moments(samples, num_actions), samples)
    return statistics._replace(samples=samples)


def moments(samples: Samples, num_actions: int) -> RootStatistics:
    """In lanes. Squares of raw values would cancel, so an action's last sample is its zero."""
    visits, last = _visits_and_last(samples.actions, num_actions)
    zero = jnp.take_along_axis(samples.values, last, axis=0, mode="promise_in_bounds")
    zero = jnp.where(visits > 0, zero, 0)
    total, squares = sum_by_action(samples, lambda x, zero: (x - zero, (x - zero) ** 2), zero)
    return _from_sums(visits, zero, total, squares)


def _visits_and_last(actions: jax.Array, num_actions: int) -> tuple[jax.Array, jax.Array]:
    """How often each action occurs in int32[N, L], and where last. Each is int32[A, 1, L]."""
    numbers = lax.broadcasted_iota(jnp.int32, actions.shape, 0)
    zeros = jnp.zeros((num_actions, 1, actions.shape[-1]), jnp.int32)
    if _scatters(num_actions):
        places = _places(actions, num_actions)
        found = zeros.ravel().at[places].add(1), zeros.ravel().at[places].max(numbers)
        return found[0].reshape(zeros.shape), found[1].reshape(zeros.shape)
    each = np.arange(num_actions, dtype=np.int32)[:, None, None]
    if is_accelerated():
        is_own = each == actions
        return is_own.sum(1, jnp.int32, keepdims=True), (is_own * numbers).max(1, keepdims=True)

    def note(index: jax.Array, seen: tuple[jax.Array, jax.Array]) -> Any:
        is_own = (each == get_row(actions, index)).astype(jnp.int32)
        return seen[0] + is_own, jnp.maximum(seen[1], is_own * index)

    return loops.repeat(_used_rows(actions), note, (zeros, zeros))


def _used_rows(actions: jax.Array) -> Any:
    """After these, every row is unused in all lanes. A search may leave most of its room so."""
    if len(actions) <= _FEW_ROWS or is_accelerated():
        return len(actions)
    return jnp.where(actions >= 0, lax.broadcasted_iota(jnp.int32, actions.shape, 0) + 1, 0).max()


def _scatters(num_actions: int) -> bool:
    """Whether samples go to their own action alone. Only a CPU's scatter adds them in order."""
    return num_actions > WIDE and not is_accelerated()


def _places(actions: jax.Array, num_actions: int) -> jax.Array:
    """int32[N, L] as indices into [A * L]. Those of unused rows lie past its end."""
    actions = jnp.where(actions < 0, num_actions, jnp.minimum(actions, num_actions))
    return actions * actions.shape[-1] + lane_index(actions[0])


def _from_sums(
    visits: jax.Array, zero: jax.Array, total: jax.Array, squares: jax.Array
) -> RootStatistics:
    """From int32[A, 1, L] visits and the float[A, D + 1, L] sums of x − zero and of its square."""
    count = jnp.maximum(visits, 1).astype(total.dtype)
    offset = total / count
    variance = jnp.maximum(squares - total * offset, 0) / jnp.maximum(count - 1, 1)
    return RootStatistics(visits[:, 0], zero + offset, variance)


def merge(parts: RootStatistics) -> RootStatistics:
    """The pooled statistics of K searches from one state, which are stacked on a first axis."""
    assert parts.samples is not None
    samples = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), parts.samples)
    return over_lanes(_pooled, parts._replace(samples=None))._replace(samples=samples)


def _pooled(parts: RootStatistics, _: None) -> RootStatistics:
    visits = parts.visits[:, :, None]
    zero = jnp.take_along_axis(parts.mean, visits.argmax(axis=0, keepdims=True), axis=0)[0]

    def sums(part: RootStatistics) -> tuple[jax.Array, jax.Array]:
        count, offset = part.visits[:, None].astype(zero.dtype), part.mean - zero
        return count * offset, count * offset**2 + jnp.maximum(count - 1, 0) * part.variance

    return _from_sums(visits.sum(axis=0, dtype=jnp.int32), zero, *ordered_sum(sums, parts))


def sum_by_action(samples: Samples, term: Callable[..., Any], *arrays: jax.Array) -> Any:
    """Each action's sums [A, C, L] of `term(values, *its rows of the arrays)`, each [A, C, L]."""
    num_actions, _, lanes = arrays[0].shape
    if _scatters(num_actions):
        places = _places(samples.actions, num_actions)
        by_lane = (x.swapaxes(1, 2).reshape(num_actions * lanes, -1) for x in arrays)
        own = (rows.at[places].get(mode="clip") for rows in by_lane)

        def total(x: jax.Array) -> jax.Array:
            sums = jnp.zeros((num_actions * lanes, x.shape[-1]), x.dtype).at[places].add(x)
            return sums.reshape(num_actions, lanes, -1).swapaxes(1, 2)

        return jax.tree.map(total, term(samples.values.swapaxes(1, 2), *own))
    actions = np.arange(num_actions, dtype=np.int32)[:, None, None]

    def own_term(sample: Samples) -> Any:
        terms = term(sample.values, *arrays)
        return jax.tree.map(lambda x: jnp.where(actions == sample.actions, x, 0), terms)

    return ordered_sum(own_term, samples, _used_rows(samples.actions))


def with_depth(statistics: RootStatistics, depth: int) -> RootStatistics:
    """The statistics with zeros for any depths up to `depth` that lie past the look-ahead."""

    def widen(columns: jax.Array) -> jax.Array:
        zeros = jnp.zeros((len(columns), depth + 1 - columns.shape[1]), columns.dtype)
        return jnp.concatenate([columns[:, :-1], zeros, columns[:, -1:]], axis=1)

    visits, mean, variance, samples = statistics
    samples = samples and samples._replace(values=widen(samples.values))
    return RootStatistics(visits, widen(mean), widen(variance), samples)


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
    check_is_fixed("The number of trajectories", actions.shape[0])
    if len(actions) == 0:
        raise JaxupoError("There are no trajectories. Give at least one.")
    if not jnp.issubdtype(actions.dtype, jnp.integer):
        raise JaxupoError(f"actions must be integers, not {actions.dtype}.")
    if not checks.is_traced(lists[0]) and any(a >= num_actions for a in jax.device_get(lists[0])):
        raise JaxupoError(f"An action is past {num_actions - 1}. Raise num_actions.")
    return actions, rewards, returns
