"""Proven bounds on each edge's Q, in a game without chance.

They start at the game's ends and go up as in alpha-beta search. So wins and losses are proven as
by MCTS-Solver (Winands, Björnsson and Saito, 2008), but no highest return need be known.

Below the root a lost move keeps UCB's share of visits, and returns its proven value. How many of a
player's moves lose says something of a position, and without that the estimates above are worse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.actions import action_sets
from jaxupo.compiler.lanes.lanewise import highest
from jaxupo.decision.result import Bounds
from jaxupo.search.tree import storage
from jaxupo.search.tree.shape import TreeTask


class Rivals(NamedTuple):
    """Of a node on a path, each float[..., L].

    Attributes:
        best: The highest bounds among the actions that were not taken, for the node's mover.
        sign: Of that player.
    """

    best: Bounds
    sign: jax.Array


def known(edges: jax.Array) -> Bounds:
    """Player 0's, from rows float[..., 4] of `Trees.edges`."""
    is_tried = edges[..., 0] > 0
    return Bounds(
        jnp.where(is_tried, edges[..., 2], -jnp.inf), jnp.where(is_tried, edges[..., 3], jnp.inf)
    )


def at_root(task: TreeTask, trees: storage.Trees) -> Bounds:
    """The mover's, of each root action, as float[A, L]."""
    assert task.sign is not None
    return known(storage.read_root(trees, task.shape.num_actions)).seen_by(task.sign)


def rivals(row: jax.Array, action: jax.Array, legal: jax.Array | None, sign: jax.Array) -> Rivals:
    """From a node's edges, float[A, L, 4]."""
    is_rival = lax.broadcasted_iota(jnp.int32, row.shape[:2], 0) != action
    if legal is not None:
        is_rival &= action_sets.unpack(legal, len(row))
    best = (highest(jnp.where(is_rival, each, -jnp.inf)) for each in known(row).seen_by(sign))
    return Rivals(Bounds(*best), sign)


def of_edge(before: jax.Array, reward: jax.Array, discount: jax.Array, below: Bounds) -> Bounds:
    """Given the bounds of the state that it leads to."""
    old = known(before)
    low, high = (jnp.where(jnp.isinf(each), each, reward + discount * each) for each in below)
    return Bounds(jnp.maximum(old.low, low), jnp.minimum(old.high, high))


def of_node(edge: Bounds, others: Rivals) -> Bounds:
    best = map(jnp.maximum, edge.seen_by(others.sign), others.best)
    return Bounds(*best).seen_by(others.sign)
