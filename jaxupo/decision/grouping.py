"""Which root actions count as equivalent: one [A, A] matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.decision import intervals
from jaxupo.decision.distances import distances
from jaxupo.decision.intervals import Interval
from jaxupo.decision.statistics import RootStatistics
from jaxupo.hashing import Stream, unit_interval
from jaxupo.settings import Settings

_REWARD_ULPS = 2
_RETURN_ULPS = 16  # a return is a long sum, taken in an order that depends on the path


def aupo_groups(statistics: RootStatistics, settings: Settings) -> jax.Array:
    """bool[A, A]: reflexive on visited actions, symmetric, and not transitive."""
    parted = sum(test.any(axis=-1) for test in parting_tests(statistics, settings).values())
    return _both_visited(statistics) & (parted == 0)


def random_groups(stream: Stream, statistics: RootStatistics, probability: jax.Array) -> jax.Array:
    """bool[A, A], with each unordered pair grouped by chance."""
    action = jnp.arange(len(statistics.visits))
    first, second = action[:, None], action[None]
    pair = jnp.minimum(first, second) * len(action) + jnp.maximum(first, second)
    grouped = (first == second) | (unit_interval(stream.bits(pair)) < probability)
    return _both_visited(statistics) & grouped


def single_groups(statistics: RootStatistics) -> jax.Array:
    """bool[A, A], with each visited action alone."""
    return jnp.diag(statistics.visits > 0)


def parting_tests(statistics: RootStatistics, settings: Settings) -> dict[str, jax.Array]:
    """For each statistic that is compared, bool[A, A, D + 1]: where it tells two actions apart."""
    if settings.grouping != "intervals":
        return {settings.grouping: _too_distant(statistics, settings)}
    return {
        name: (low[:, None] > high[None]) | (high[:, None] < low[None])
        for name, (low, high) in compared_intervals(statistics, settings).items()
    }


def compared_intervals(statistics: RootStatistics, settings: Settings) -> dict[str, Interval]:
    """The "mean" and "std" intervals, widened for rounding. One filtered out is the whole line."""
    std_confidence = settings.std_confidence
    levels = [
        _by_column(statistics, level)
        for level in (
            settings.confidence,
            settings.confidence if std_confidence is None else std_confidence,
        )
    ]
    mean = intervals.mean_interval(statistics, levels[0], settings.min_samples)
    std = intervals.STD_INTERVALS[settings.std_interval](
        statistics, levels[1], settings.min_samples
    )
    slack = jnp.where(_compared(statistics, settings)[None], _rounding(statistics), jnp.inf)
    std_slack = jnp.where(settings.std_filter, slack, jnp.inf)
    return {
        "mean": Interval(mean.low - slack, mean.high + slack),
        "std": Interval(std.low - std_slack, std.high + std_slack),
    }


def eliminated(statistics: RootStatistics, settings: Settings) -> jax.Array:
    """bool[A]: whose return interval lies wholly below another's."""
    level = jnp.asarray(settings.elimination, jnp.float32)[None]
    low, high = intervals.mean_interval(statistics, level, settings.min_samples)
    return high[:, -1] < low[:, -1].max()


def _too_distant(statistics: RootStatistics, settings: Settings) -> jax.Array:
    tolerance = 2 * _rounding(statistics).max(axis=0)
    distance = distances(statistics, settings.grouping, tolerance)
    enough = statistics.visits >= settings.min_samples
    both = (enough[:, None] & enough[None])[:, :, None]
    # A KS statistic is a ratio of counts, which often equals a round threshold exactly.
    limit = jnp.asarray(settings.threshold) * (1 + 1e-5)
    return (distance > limit) & both & _compared(statistics, settings)[None, None]


def _compared(statistics: RootStatistics, settings: Settings) -> jax.Array:
    """bool[D + 1]"""
    return ~_is_return(statistics) | settings.return_filter


def _is_return(statistics: RootStatistics) -> np.ndarray:
    columns = statistics.mean.shape[1]
    return np.arange(columns) == columns - 1


def _rounding(statistics: RootStatistics) -> jax.Array:
    """float[A, D + 1], how far rounding can move a statistic. It scales with the values."""
    size, is_return = jnp.abs(statistics.mean), _is_return(statistics)[None]
    ulps = jnp.where(is_return, _RETURN_ULPS * size.max(axis=1, keepdims=True), _REWARD_ULPS * size)
    return ulps * jnp.finfo(size.dtype).eps


def _by_column(statistics: RootStatistics, confidence: object) -> jax.Array:
    """float[1] or float[D + 1]. The last level given holds for the remaining columns."""
    levels, columns = jnp.asarray(confidence, jnp.float32).reshape(-1), statistics.mean.shape[1]
    return levels if len(levels) == 1 else jnp.pad(levels, (0, columns - len(levels)), "edge")


def _both_visited(statistics: RootStatistics) -> jax.Array:
    visited = statistics.visits > 0
    return visited[:, None] & visited[None]
