"""Which actions of a node score best."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.lanes import get_row
from jaxupo.search import action_sets
from jaxupo.search.task import Task
from jaxupo.search.tree import Spread

Score = Callable[[jax.Array, jax.Array], jax.Array]  # (visits, Q) -> score, each [..., L]

_MOST_UNROLLED = 32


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
    """float[L], from a node's float[A, L, 2]."""
    if len(row) > _MOST_UNROLLED:
        return row[:, :, 0].sum(axis=0)
    return functools.reduce(lax.add, _columns(row, 0))


def best_actions(row: jax.Array, score: Score, allowed: jax.Array | None) -> jax.Array:
    """The action set of the highest scores among those `allowed`, given a node's float[A, L, 2].

    "Not below the highest" stands in for "equal to it", so a NaN cannot leave the set empty.
    """
    if len(row) > _MOST_UNROLLED:
        scores = score(row[:, :, 0], row[:, :, 1])
        if allowed is not None:
            scores = jnp.where(action_sets.unpack(allowed, len(row)), scores, -jnp.inf)
        best = action_sets.pack(~(scores < scores.max(axis=0, keepdims=True)))
    else:
        best = _best_of_few(list(map(score, _columns(row, 0), _columns(row, 1))), allowed)
    return best if allowed is None else best & allowed


def _best_of_few(scores: list[jax.Array], allowed: jax.Array | None) -> jax.Array:
    """Written out action by action, this compiles to one kernel that runs across lanes."""
    if allowed is not None:
        scores = [
            jnp.where(allowed[0] & action_sets.bit(action) != 0, score, -jnp.inf)
            for action, score in enumerate(scores)
        ]
    highest = functools.reduce(lambda a, b: lax.select(a > b, a, b), scores)
    return action_sets.pack_each([~(score < highest) for score in scores])


def _columns(row: jax.Array, field: int) -> list[jax.Array]:
    lanes = row.shape[1]
    return [
        lax.slice(row, (action, 0, field), (action + 1, lanes, field + 1)).reshape(lanes)
        for action in range(len(row))
    ]
