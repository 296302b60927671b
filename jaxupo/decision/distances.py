"""Distances between two actions' empirical distributions."""

import jax
import jax.numpy as jnp

from jaxupo.decision.statistics import RootStatistics, samples_of


def distances(statistics: RootStatistics, kind: str, tolerance: jax.Array) -> jax.Array:
    """The distances in one lane, as float[A, A, D + 1].

    Args:
        kind: "ks" for the Kolmogorov–Smirnov statistic, "emd" for the earth mover's distance.
        tolerance: float[D + 1]. Values closer than this count as equal.
    """
    samples = samples_of(statistics, f"Grouping by {kind}")
    count = jnp.maximum(statistics.visits, 1)

    def one_column(column: tuple[jax.Array, jax.Array]) -> jax.Array:
        values, tolerance = column
        values, actions = jax.lax.sort_key_val(values, samples.actions)
        gaps = jnp.diff(values)
        gaps = jnp.where(gaps > tolerance, gaps, 0)[:, None]
        below = jnp.cumsum(actions[:-1, None] == jnp.arange(len(count))[None], axis=0)
        cdfs = below.astype(values.dtype) / count[None].astype(values.dtype)  # [N − 1, A]

        def from_one(cdf: jax.Array) -> jax.Array:
            apart = jnp.abs(cdfs - cdf[:, None])
            if kind == "ks":
                return jnp.where(gaps > 0, apart, 0).max(axis=0, initial=0)
            return (gaps * apart).sum(axis=0)

        return jax.lax.map(from_one, cdfs.T)  # one action at a time, to hold [N, A] and no more

    return jnp.moveaxis(jax.lax.map(one_column, (samples.values.T, tolerance)), 0, -1)
