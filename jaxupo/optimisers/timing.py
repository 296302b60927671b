"""Removing or repeating a stretch of a sequence, which moves all that follows it."""

import jax
import jax.numpy as jnp
import numpy as np

REMOVED, ENDLESS = np.int32(-1), np.int32(2**30)  # as a number of repeats


def sources(depth: jax.Array, start: jax.Array, count: jax.Array, repeats: jax.Array) -> jax.Array:
    """For each `depth`, int32[..., H], the old step that it takes.

    The `count` steps from `start` on are played `repeats` more times.
    """
    offset = depth - start
    # In floats, since a CPU has no vector division of integers.
    periods = ((offset + 0.5) / count).astype(jnp.int32)
    moved = jnp.where(offset < 0, depth, depth - count * jnp.minimum(periods, repeats))
    return jnp.clip(moved, 0, depth.shape[-1] - 1)
