"""Which actions of a node score best."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.compiler.lanewise import get_row, highest
from jaxupo.search import action_sets
from jaxupo.search.task import Task
from jaxupo.search.tree import Spread

Score = Callable[[jax.Array, jax.Array], jax.Array]  # (visits, Q) -> score, each [..., L]


def ucb(task: Task, spread: Spread, depth: jax.Array | int, node_visits: jax.Array) -> Score:
    """Q + C·σ·sqrt(ln N / n), and infinity for untried actions."""
    by_depth = task.settings.exploration
    exploration = get_row(by_depth, jnp.minimum(depth, len(by_depth) - 1)).astype(task.dtype)
    scale = spread.std() * jnp.sqrt(jnp.log(jnp.maximum(node_visits, 1)))
    # An infinite C would give NaN where σ is 0, and an infinite bonus would tie with the untried.
    largest = jnp.finfo(task.dtype).max / 4
    weight = jnp.minimum(jnp.minimum(exploration, largest) * scale, largest)

    def score(visits: jax.Array, q: jax.Array) -> jax.Array:
        bonus = weight / lax.sqrt(visits)
        return jnp.where(visits == 0, jnp.inf, q + bonus)

    return score


def total_visits(row: jax.Array) -> jax.Array:
    """float[L], from a node's float[A, L, 2]. A sum of floats would go to a library."""
    return row[:, :, 0].astype(jnp.int32).sum(axis=0, dtype=jnp.int32).astype(row.dtype)


def best_actions(row: jax.Array, score: Score, allowed: jax.Array | None) -> jax.Array:
    """The action set of the highest scores among those `allowed`, given a node's float[A, L, 2].

    "Not below the highest" stands in for "equal to it", so a NaN cannot leave the set empty.
    """
    scores = score(row[:, :, 0], row[:, :, 1])
    if allowed is not None:
        scores = jnp.where(action_sets.unpack(allowed, len(row)), scores, -jnp.inf)
    best = action_sets.pack(~(scores < highest(scores)))
    return best if allowed is None else best & allowed
