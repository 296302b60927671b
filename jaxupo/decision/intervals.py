"""Two-sided confidence intervals for each action and column.

A level is float[1, L] for all columns or float[D + 1, L] for each. Level 0 gives a point and
level 1 the whole line, as do fewer than `min_samples` visits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.decision import quantiles
from jaxupo.decision.statistics import RootStatistics, samples_of, sum_by_action


class Interval(NamedTuple):
    """Closed. Each end is float[A, D + 1, L]."""

    low: jax.Array
    high: jax.Array


def mean_interval(statistics: RootStatistics, level: jax.Array, min_samples: jax.Array) -> Interval:
    """Student's t with n − 1 degrees of freedom."""
    count = _count(statistics)
    critical = quantiles.t_critical(quantiles.normal_critical(level), jnp.maximum(count - 1, 1))
    half_width = critical * jnp.sqrt(statistics.variance / count)
    interval = Interval(statistics.mean - half_width, statistics.mean + half_width)
    return _or_whole_line(interval, statistics, level, min_samples)


def chi_squared_interval(
    statistics: RootStatistics, level: jax.Array, min_samples: jax.Array
) -> Interval:
    """For the standard deviation, from χ² with n − 1 degrees of freedom."""
    z, freedom = quantiles.normal_critical(level), jnp.maximum(_count(statistics) - 1, 1)
    std = jnp.sqrt(statistics.variance)
    factors = quantiles.std_factor(jnp.stack([z, -z])[:, None], freedom[None])
    low, high = jnp.where(level > 0, factors, 1)
    return _or_whole_line(Interval(std * low, std * high), statistics, level, min_samples)


def kurtosis_interval(
    statistics: RootStatistics, level: jax.Array, min_samples: jax.Array
) -> Interval:
    """For the standard deviation, s ± z·s·sqrt((κ − 1) / 4n): no normality is assumed."""
    count, std = _count(statistics), jnp.sqrt(statistics.variance)
    relative_error = jnp.sqrt(jnp.maximum(_kurtosis(statistics) - 1, 0) / (4 * count))
    half_width = quantiles.normal_critical(level) * std * relative_error
    interval = Interval(jnp.maximum(std - half_width, 0), std + half_width)
    return _or_whole_line(interval, statistics, level, min_samples)


STD_INTERVALS = {"chi-squared": chi_squared_interval, "kurtosis": kurtosis_interval}


def _kurtosis(statistics: RootStatistics) -> jax.Array:
    samples, count = samples_of(statistics, "The kurtosis interval"), _count(statistics)
    spread = jnp.sqrt(statistics.variance * (count - 1) / count)
    spread = jnp.where(spread > 0, spread, jnp.inf)
    # Standardised first, since a fourth power soon leaves float32's range.
    fourth = sum_by_action(
        samples, lambda x, mean, std: ((x - mean) / std) ** 4, statistics.mean, spread
    )
    return fourth / count


def _count(statistics: RootStatistics) -> jax.Array:
    """float[A, 1, L], at least 1."""
    return jnp.maximum(statistics.visits, 1)[:, None].astype(statistics.mean.dtype)


def _or_whole_line(
    interval: Interval, statistics: RootStatistics, level: jax.Array, min_samples: jax.Array
) -> Interval:
    unknown = (statistics.visits < jnp.maximum(min_samples, 1))[:, None] | (level >= 1)
    return Interval(
        jnp.where(unknown, -jnp.inf, interval.low), jnp.where(unknown, jnp.inf, interval.high)
    )
