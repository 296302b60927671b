"""Which root actions count as equivalent: one [A, A] matrix for each lane."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.lanewise import WIDE, get_row, in_groups
from jaxupo.decision import intervals
from jaxupo.decision.distances import distances
from jaxupo.decision.intervals import Interval
from jaxupo.decision.statistics import RootStatistics
from jaxupo.problem.hashing import Stream, unit_interval
from jaxupo.settings import Settings

Ends = Sequence[jax.Array]  # of each statistic's intervals, float[..., D + 1, L]

_REWARD_ULPS = 2
_RETURN_ULPS = 16  # a return is a long sum, taken in an order that depends on the path


def aupo_groups(statistics: RootStatistics, settings: Settings) -> jax.Array:
    """bool[A, A, L]: reflexive on visited actions, symmetric, and not transitive."""
    if settings.grouping != "intervals":
        parted = _too_distant(statistics, settings).any(axis=2)
        return _both_visited(statistics) & ~(parted | parted.swapaxes(0, 1))
    lows, highs = zip(*_compared_intervals(statistics, settings).values(), strict=True)
    if len(statistics.visits) > WIDE and not is_accelerated():
        return _groups_of_many(lows, highs, statistics.visits > 0)
    # In one fused expression XLA would work out both intervals for every pair.
    each_row = jax.vmap if is_accelerated() else lambda f: functools.partial(jax.lax.map, f)
    parted = each_row(lambda own: _above_anywhere([low[None] for low in own], highs))(lows)
    return _both_visited(statistics) & ~(parted | parted.swapaxes(0, 1))


def random_groups(stream: Stream, statistics: RootStatistics, probability: jax.Array) -> jax.Array:
    """bool[A, A, L], with each unordered pair grouped by chance."""
    first, second = _pairs(statistics)
    pair = jnp.minimum(first, second) * len(first) + jnp.maximum(first, second)
    grouped = (first == second) | (unit_interval(stream.bits(pair)) < probability)
    return _both_visited(statistics) & grouped


def single_groups(statistics: RootStatistics) -> jax.Array:
    """bool[A, A, L], with each visited action alone."""
    first, second = _pairs(statistics)
    return _both_visited(statistics) & (first == second)


def parting_tests(statistics: RootStatistics, settings: Settings) -> dict[str, jax.Array]:
    """For one search and each statistic, bool[A, A, D + 1]: where it tells two actions apart."""
    tests = over_lanes(_one_way_tests, statistics, settings.as_arrays())
    return {name: test | test.swapaxes(0, 1) for name, test in tests.items()}


def compared_intervals(statistics: RootStatistics, settings: Settings) -> dict[str, Interval]:
    """For one search, the "mean" and "std" intervals that are compared. Ends are [A, D + 1]."""
    return over_lanes(_compared_intervals, statistics, settings.as_arrays())


def _one_way_tests(statistics: RootStatistics, settings: Settings) -> dict[str, jax.Array]:
    """For each statistic, bool[A, A, D + 1, L]. A pair is parted if it is true either way round."""
    if settings.grouping != "intervals":
        return {settings.grouping: _too_distant(statistics, settings)}
    compared = _compared_intervals(statistics, settings)
    return {name: _above(interval) for name, interval in compared.items()}


def _above(interval: Interval) -> jax.Array:
    """bool[A, A, ...]: whether the row's interval lies wholly above the column's."""
    return interval.low[:, None] > interval.high


def _above_anywhere(lows: Ends, highs: Ends) -> jax.Array:
    """bool[..., L]: whether any low end lies above its high end."""
    tests = (
        low[..., column, :] > high[..., column, :]
        for low, high in zip(lows, highs, strict=True)
        for column in range(low.shape[-2])
    )
    return functools.reduce(operator.or_, tests)


def _groups_of_many(lows: Ends, highs: Ends, visited: jax.Array) -> jax.Array:
    """In blocks of rows, so that an interval is fetched once for a whole block."""
    columns = [high[:, None] for high in highs]
    blocks = jax.lax.map(
        lambda own: _above_anywhere(own, columns), [in_groups(low, 0) for low in lows]
    )

    def one_row(action: jax.Array) -> jax.Array:  # XLA does not vectorise the whole transpose
        row = jax.lax.dynamic_index_in_dim(get_row(blocks, action // WIDE), action % WIDE, 1, False)
        column = jax.lax.dynamic_index_in_dim(blocks, action, 1, False).reshape(-1, row.shape[-1])
        return get_row(visited, action) & visited & ~(row | column[: len(row)])

    return jax.lax.map(one_row, jnp.arange(len(visited)))


def _compared_intervals(statistics: RootStatistics, settings: Settings) -> dict[str, Interval]:
    """The intervals, widened for rounding. One that a filter leaves out is the whole line."""
    level = _by_column(statistics, settings.confidence, settings.depth)
    mean = intervals.mean_interval(statistics, level, settings.min_samples)
    if settings.std_confidence is not None:
        level = _by_column(statistics, settings.std_confidence, settings.depth)
    std = intervals.STD_INTERVALS[settings.std_interval](statistics, level, settings.min_samples)
    slack = jnp.where(_compared(statistics, settings), _rounding(statistics), jnp.inf)
    std_slack = jnp.where(settings.std_filter, slack, jnp.inf)
    return {
        "mean": Interval(mean.low - slack, mean.high + slack),
        "std": Interval(std.low - std_slack, std.high + std_slack),
    }


def eliminated(statistics: RootStatistics, settings: Settings) -> jax.Array:
    """bool[A, L]: at a uniform root, whose return interval lies wholly below another's."""
    level = settings.elimination[None]
    low, high = intervals.mean_interval(statistics, level, settings.min_samples)
    return settings.root & (high[:, -1] < low[:, -1].max(axis=0))


def _too_distant(statistics: RootStatistics, settings: Settings) -> jax.Array:
    distance = jax.vmap(
        lambda statistics, tolerance: distances(statistics, settings.grouping, tolerance), -1, -1
    )(statistics, 2 * _rounding(statistics).max(axis=0))
    enough = statistics.visits[:, None] >= settings.min_samples
    # A KS statistic is a ratio of counts, which often equals a round threshold exactly.
    distant = distance > settings.threshold * (1 + 1e-5)
    return distant & enough[:, None] & enough & _compared(statistics, settings)


def _compared(statistics: RootStatistics, settings: Settings) -> jax.Array:
    """bool[D + 1, L]"""
    return ~_is_return(statistics) | settings.return_filter


def _is_return(statistics: RootStatistics) -> np.ndarray:
    """bool[D + 1, 1]"""
    columns = statistics.mean.shape[1]
    return np.arange(columns)[:, None] == columns - 1


def _rounding(statistics: RootStatistics) -> jax.Array:
    """float[A, D + 1, L], how far rounding can move a statistic. It scales with the values."""
    size = jnp.abs(statistics.mean)
    largest = functools.reduce(jax.lax.max, jnp.unstack(size, axis=1))[:, None]
    ulps = jnp.where(_is_return(statistics), _RETURN_ULPS * largest, _REWARD_ULPS * size)
    return ulps * jnp.finfo(size.dtype).eps


def _by_column(statistics: RootStatistics, levels: jax.Array, depth: int) -> jax.Array:
    """float[1, L], or a level for each column. The last level given holds for all that remain.

    The return's is number `depth`, even if a short look-ahead leaves the statistics fewer depths.
    """
    if len(levels) == 1:
        return levels
    numbers = [*range(statistics.mean.shape[1] - 1), depth]
    return levels[np.minimum(numbers, len(levels) - 1)]


def _pairs(statistics: RootStatistics) -> tuple[jax.Array, jax.Array]:
    """The row's action as int32[A, 1, 1], and the column's as int32[A, 1]."""
    action = jnp.arange(len(statistics.visits), dtype=jnp.int32)
    return action[:, None, None], action[:, None]


def _both_visited(statistics: RootStatistics) -> jax.Array:
    visited = statistics.visits > 0
    return visited[:, None] & visited
