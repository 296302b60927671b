"""Which actions of a node score best."""

import functools

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanewise import WIDE, fold, get_row, highest, in_groups
from jaxupo.search import action_sets
from jaxupo.search.task import Task
from jaxupo.search.tree import Spread


def ucb_weight(
    task: Task, spread: Spread, depth: jax.Array | int, node_visits: jax.Array
) -> jax.Array:
    """C·σ·sqrt(ln N) as float[L]. An action's score is Q plus this over the root of its visits."""
    by_depth = task.settings.exploration
    exploration = get_row(by_depth, jnp.minimum(depth, len(by_depth) - 1)).astype(task.dtype)
    scale = spread.std() * jnp.sqrt(jnp.log(jnp.maximum(node_visits, 1)))
    # An infinite C would give NaN where σ is 0, and an infinite bonus would tie with the untried.
    largest = jnp.finfo(task.dtype).max / 4
    return jnp.minimum(jnp.minimum(exploration, largest) * scale, largest)


def ucb_scores(task: Task, spread: Spread, depth: jax.Array, row: jax.Array) -> jax.Array:
    """float[A, L] from a node's visits and Q, float[A, L, 2]. Untried actions score infinity."""
    visits, q = row[:, :, 0], row[:, :, 1]
    counts = visits.astype(jnp.int32)  # a sum of floats would go to a library
    counts = fold(jnp.add, in_groups(counts, 0), axis=1) if len(row) > WIDE else counts
    weight = ucb_weight(task, spread, depth, counts.sum(axis=0, dtype=jnp.int32).astype(row.dtype))
    return jnp.where(visits == 0, jnp.inf, q + weight / jnp.sqrt(visits))


def best_actions(scores: jax.Array, allowed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The action set of the highest scores (float[A, L]) among those `allowed`, and that score.

    "Not below the highest" stands in for "equal to it", so a NaN cannot leave the set empty.
    """
    if len(scores) > WIDE:
        return _best_of_many(scores, allowed)
    if allowed is not None:
        scores = jnp.where(action_sets.unpack(allowed, len(scores)), scores, -jnp.inf)
    top = highest(scores)
    best = action_sets.pack(~(scores < top))
    return best if allowed is None else best & allowed, top


def _best_of_many(scores: jax.Array, allowed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Bit by bit, over all words at once: XLA vectorises no reshaped array of flags."""
    planes = list(jnp.unstack(in_groups(scores, -jnp.inf), axis=1))
    if allowed is None:
        allowed = action_sets.without(None, jnp.zeros(planes[0].shape, jnp.uint32), len(scores))
    else:
        planes = [
            jnp.where(allowed & action_sets.bit(at) != 0, plane, -jnp.inf)
            for at, plane in enumerate(planes)
        ]
    top = fold(jnp.maximum, functools.reduce(jnp.maximum, planes))
    return action_sets.pack_each([~(plane < top) for plane in planes])[0] & allowed, top
