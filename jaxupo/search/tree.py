"""The statistics of the tree's edges, where an edge is a (node, action) pair.

The arrays are flat and every access is one gather or scatter on them. XLA updates such arrays in
place, whereas a reshape inside the loop can make it copy the whole tree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanewise import lane_index, put, take
from jaxupo.search import action_sets

ROOT = 0


class Spread(NamedTuple):
    """Running moments of the Q values of all visited edges. Each is float[L].

    They are taken around `shift`, because raw squares cancel in float32 when Q is far from 0.
    """

    shift: jax.Array
    edges: jax.Array
    total: jax.Array
    squares: jax.Array

    def std(self) -> jax.Array:
        count = jnp.maximum(self.edges, 1)
        return jnp.sqrt(jnp.maximum(self.squares / count - (self.total / count) ** 2, 0))

    def replace(
        self, old: jax.Array, new: jax.Array, is_first: jax.Array, where: jax.Array
    ) -> "Spread":
        """The moments once one Q has gone from `old` to `new`, in the lanes `where`."""
        old = jnp.where(where & ~is_first, old - self.shift, 0)
        new = jnp.where(where, new - self.shift, 0)
        return Spread(
            shift=self.shift,
            edges=self.edges + (where & is_first).astype(new.dtype),
            total=self.total + (new - old),
            squares=self.squares + (new - old) * (new + old),
        )


class Trees(NamedTuple):
    """One tree for each lane. Iteration i may add node i + 1.

    Attributes:
        edges: float[(M + 1) * L * A, 2], visits and Q. A node's actions lie side by side, so that
            its row is one short read. The roots are stored by action, as all lanes read them at
            once. The spare node at the end takes the writes of lanes that have none to make.
        tried: uint32[M * L * W], each node's set of visited actions. It is a shortcut: one word
            shows that a node has untried actions, and then its row need not be read.
        spread: For the Global Std exploration factor.
    """

    edges: jax.Array
    tried: jax.Array
    spread: Spread

    @property
    def lanes(self) -> int:
        return len(self.spread.edges)


def empty_trees(lanes: int, nodes: int, num_actions: int, dtype: np.dtype) -> Trees:
    return Trees(
        edges=jnp.zeros(((nodes + 1) * lanes * num_actions, 2), dtype),
        tried=jnp.zeros(nodes * lanes * action_sets.word_count(num_actions), jnp.uint32),
        spread=Spread(*[jnp.zeros(lanes, dtype)] * 4),
    )


def _row_index(node: jax.Array) -> jax.Array:
    return node * len(node) + lane_index(node)


def edge_index(node: jax.Array, action: jax.Array, num_actions: int) -> jax.Array:
    """Where each lane's edge lies in `Trees.edges`, as int32[L]."""
    return jnp.where(node == ROOT, _row_index(action), _row_index(node) * num_actions + action)


def edge_parts(edge: jax.Array, num_actions: int) -> tuple[jax.Array, jax.Array]:
    """The node and the action of each `edge_index` in int32[..., L]."""
    lanes, actions = np.int32(edge.shape[-1]), np.int32(num_actions)
    node = lax.div(edge, lanes * actions)
    return node, jnp.where(node == ROOT, lax.div(edge, lanes), lax.rem(edge, actions))


def read_root(trees: Trees, num_actions: int) -> jax.Array:
    """The roots' visits and Q, float[A, L, 2]."""
    return trees.edges[: num_actions * trees.lanes].reshape(num_actions, trees.lanes, 2)


def read_row(trees: Trees, node: jax.Array, num_actions: int) -> jax.Array:
    """The visits and Q of `node` (int32[L], below the root), float[A, L, 2]."""
    return take(trees.edges.reshape(-1, num_actions, 2), _row_index(node)).swapaxes(0, 1)


def read_tried(trees: Trees, node: jax.Array, num_actions: int) -> jax.Array:
    """The action set uint32[W, L]."""
    words = action_sets.word_count(num_actions)
    return take(trees.tried, _row_index(node)[None] * words + jnp.arange(words)[:, None])


def mark_tried(trees: Trees, node: jax.Array, action: jax.Array, num_actions: int) -> Trees:
    """Add to each node's set an action that is not yet in it, or none where `action` is −1."""
    word, bit = action_sets.locate(jnp.maximum(action, 0))
    at = _row_index(node) * action_sets.word_count(num_actions) + word
    bit = jnp.where(action < 0, 0, bit)
    return trees._replace(tried=put(trees.tried, at, take(trees.tried, at) | bit))


def record_return(
    trees: Trees, edge: jax.Array, before: jax.Array, value: jax.Array, where: jax.Array
) -> Trees:
    """Add the return `value` to an edge whose visits and Q were `before` (float[L, 2])."""
    visits, q = before[:, 0], before[:, 1]
    new_q = q + (value - q) / (visits + 1)
    edge = jnp.where(where, edge, len(trees.edges) - trees.lanes + lane_index(edge))
    return trees._replace(
        edges=put(trees.edges, edge, jnp.stack([visits + 1, new_q], axis=-1)),
        spread=trees.spread.replace(q, new_q, visits == 0, where),
    )


def all_edges(trees: Trees, num_actions: int) -> jax.Array:
    """Every node's visits and Q, float[M, A, L, 2]."""
    rows = trees.edges.reshape(-1, trees.lanes, num_actions, 2)[1:-1].swapaxes(1, 2)
    return jnp.concatenate([read_root(trees, num_actions)[None], rows])
