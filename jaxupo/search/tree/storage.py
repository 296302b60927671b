"""The statistics of the tree's edges, where an edge is a (node, action) pair.

The arrays are flat and every access is one gather or scatter on them. XLA updates such arrays in
place, whereas a reshape inside the loop can make it copy the whole tree.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.actions import action_sets
from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import (
    any_lane,
    highest,
    kept_apart,
    lane_index,
    ordered_sum,
    put,
    take,
    take_runs,
)
from jaxupo.decision.result import Bounds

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
        """The moments once Q values have gone from `old` to `new`, `where`. Each is [B, L]."""
        old = jnp.where(where & ~is_first, old - self.shift, 0)
        new = jnp.where(where, new - self.shift, 0)
        changes = (where & is_first).astype(new.dtype), new - old, (new - old) * (new + old)
        # The last row first, as when they come one at a time.
        sums = (
            sum(jnp.unstack(rows)[::-1], own) for rows, own in zip(changes, self[1:], strict=True)
        )
        return Spread(self.shift, *sums)


class Lists(NamedTuple):
    """With many actions, the edges below the root. Each is int32[M * L].

    An iteration tries at most one new edge, so the edge takes the number of the iteration's node.

    Attributes:
        first: For each node, its latest edge, or 0.
        following, actions: For each edge, the one before it at its node, and its action.
    """

    first: jax.Array
    following: jax.Array
    actions: jax.Array


class Trees(NamedTuple):
    """One tree for each lane. Iteration i may add node i + 1.

    Attributes:
        edges: float[E * L, C], visits, Q and any two proven bounds, all player 0's in a game. The
            roots come first, by action. Then a node's actions lie side by side, so that its row is
            one short read, or else come the edges of `lists`. The last L take the writes of lanes
            that have none to make.
        tried: uint32[M * L * W], each node's set of visited actions. It is a shortcut: one word
            shows that a node has untried actions, and then its row need not be read.
        spread: For the Global Std exploration factor.
        lists: In place of full rows, which would mostly stay empty and be dear even to clear.
        logits: float32[M * L, A], each node's relative prior, or None.
    """

    edges: jax.Array
    tried: jax.Array
    spread: Spread
    lists: Lists | None
    logits: Any = None

    @property
    def lanes(self) -> int:
        return len(self.spread.edges)


def edge_count(nodes: int, num_actions: int, has_lists: bool) -> int:
    """E"""
    return num_actions + nodes + 1 if has_lists else (nodes + 1) * num_actions


def empty_trees(
    lanes: int, nodes: int, num_actions: int, dtype: np.dtype, has_lists: bool, columns: int
) -> Trees:
    return Trees(
        edges=jnp.zeros((edge_count(nodes, num_actions, has_lists) * lanes, columns), dtype),
        tried=jnp.zeros(nodes * lanes * action_sets.word_count(num_actions), jnp.uint32),
        spread=Spread(*[jnp.zeros(lanes, dtype)] * 4),
        lists=Lists(*[jnp.zeros(nodes * lanes, jnp.int32)] * 3) if has_lists else None,
    )


def _row_index(node: jax.Array) -> jax.Array:
    return node * len(node) + lane_index(node)


def root_edge(action: jax.Array) -> jax.Array:
    """Where each lane's edge lies in `Trees.edges`, as int32[L]."""
    return _row_index(action)


def inner_edge(
    node: jax.Array, action: jax.Array, number: jax.Array | None, num_actions: int
) -> jax.Array:
    """As `root_edge`, below the root. With lists it goes by the edge's `number`."""
    if number is None:
        return _row_index(node) * num_actions + action
    return _row_index(num_actions + number)


def read_root(trees: Trees, num_actions: int) -> jax.Array:
    """The roots' edges, float[A, L, C]."""
    return trees.edges[: num_actions * trees.lanes].reshape(num_actions, trees.lanes, -1)


def read_row(trees: Trees, node: jax.Array, num_actions: int) -> jax.Array:
    """The edges of `node` (int32[L], below the root), float[A, L, C]. Not with lists."""
    visits, *others = take_runs(trees.edges, _row_index(node) * num_actions, num_actions)
    return jnp.stack([kept_apart(visits), *others], axis=-1)  # a choice reads the visits twice


def read_logits(trees: Trees, node: jax.Array) -> jax.Array:
    """float32[A, L]"""
    return kept_apart(kept_apart(take(trees.logits, _row_index(node))).T)


class ListedEdge(NamedTuple):
    """Each is [L]. Past the end of a lane's list the number and visits are 0, and the action A."""

    number: jax.Array
    action: jax.Array
    visits: jax.Array
    q: jax.Array


def fold_edges(
    trees: Trees,
    node: jax.Array,
    num_actions: int,
    add: Callable[[Any, ListedEdge], Any],
    start: Any,
) -> Any:
    """`add(total, edge)` for each edge in the list of `node`."""
    lists = trees.lists
    assert lists is not None

    def one_edge(now: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        number, total = now
        action = jnp.where(number > 0, take(lists.actions, _row_index(number)), num_actions)
        visits, q = take(trees.edges, _row_index(num_actions + number)).T
        total = add(total, ListedEdge(number, action, visits, q))
        return take(lists.following, _row_index(number)), total

    first = take(lists.first, _row_index(node))
    return loops.while_loop(lambda now: any_lane(now[0] > 0), one_edge, (first, start))[1]


def listed_number(trees: Trees, node: jax.Array, action: jax.Array, num_actions: int) -> jax.Array:
    """The number of the action's edge in the list of `node`, or 0. Each is int32[L]."""

    def note(number: jax.Array, edge: ListedEdge) -> jax.Array:
        return jnp.where(edge.action == action, edge.number, number)

    return fold_edges(trees, node, num_actions, note, jnp.zeros_like(node))


def read_tried(trees: Trees, node: jax.Array, num_actions: int) -> jax.Array:
    """The action set uint32[W, L]."""
    words = action_sets.word_count(num_actions)
    return take(trees.tried, _row_index(node)[None] * words + jnp.arange(words)[:, None])


def mark_tried(
    trees: Trees, node: jax.Array, action: jax.Array, number: jax.Array, num_actions: int
) -> Trees:
    """Give each node an action that is new to it, or none where `action` is −1.

    Args:
        number: A scalar, that of the new edges if there are lists.
    """
    word, bit = action_sets.locate(jnp.maximum(action, 0))
    at = _row_index(node) * action_sets.word_count(num_actions) + word
    bit, lists = jnp.where(action < 0, 0, bit), trees.lists
    if lists is not None:
        before, start = take(lists.first, _row_index(node)), (number * len(node),)
        following = lax.dynamic_update_slice(lists.following, before, start)
        # Read back, so that XLA need not copy `first` to keep the read ahead of the write.
        before = lax.dynamic_slice(following, start, before.shape)
        first = jnp.where((action < 0) | (node == ROOT), before, number)
        actions = lax.dynamic_update_slice(lists.actions, action, start)
        lists = Lists(put(lists.first, _row_index(node), first), following, actions)
    return trees._replace(tried=put(trees.tried, at, take(trees.tried, at) | bit), lists=lists)


def updated(before: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The visits and Q of an edge that had `before` (float[..., C]), after one more return."""
    visits, q = before[..., 0] + 1, before[..., 1]
    return visits, q + (value - q) / visits


def restated(before: jax.Array, bounds: Bounds | None, sign: Any = 1) -> jax.Array:
    """float[..., 2]: an edge's visits, and its Q within any new bounds, times the `sign`."""
    q = before[..., 1] if bounds is None else bounds.clipped(before[..., 1])
    return jnp.stack([before[..., 0], sign * q], axis=-1)


def record_returns(
    trees: Trees,
    edges: jax.Array,
    before: jax.Array,
    values: jax.Array,
    where: jax.Array,
    bounds: Bounds | None,
) -> Trees:
    """Add returns to B edges in each lane, which were as `before` (float[B, L, C])."""
    visits, q = updated(before if bounds is None else restated(before, bounds), values)
    rows = jnp.stack([visits, q, *(bounds or ())], axis=-1)
    edges = jnp.where(where, edges, len(trees.edges) - trees.lanes + lane_index(edges[0]))
    return trees._replace(
        edges=put(trees.edges, edges.ravel(), rows.reshape(-1, rows.shape[-1])),
        spread=trees.spread.replace(before[..., 1], q, before[..., 0] == 0, where),
    )


def all_edges(trees: Trees, num_actions: int) -> jax.Array:
    """Every node's edges, float[M, A, L, C]."""
    rows = trees.edges.reshape(-1, trees.lanes, num_actions, trees.edges.shape[1])[1:-1].swapaxes(
        1, 2
    )
    return jnp.concatenate([read_root(trees, num_actions)[None], rows])


def from_rows(rows: jax.Array) -> Trees:
    """The trees whose nodes have these edges, float[M, A, C, L]. They have no lists."""
    visits, q, flat = rows[:, :, 0], rows[:, :, 1], (-1, rows.shape[2])
    by_node = jnp.pad(jnp.moveaxis(rows[1:], 3, 1), [(0, 1), (0, 0), (0, 0), (0, 0)])
    edges = jnp.concatenate([rows[ROOT].swapaxes(1, 2).reshape(flat), by_node.reshape(flat)])
    is_tried, shift = visits > 0, highest(jnp.where(visits[ROOT] > 0, q[ROOT], -jnp.inf))
    shift = jnp.where(jnp.isfinite(shift), shift, highest(jnp.where(visits[1] > 0, q[1], 0)))

    def moments(node: tuple[jax.Array, jax.Array]) -> Any:
        offsets = jnp.where(node[0], node[1] - shift, 0)
        return node[0].astype(q.dtype), offsets, offsets**2

    sums = ordered_sum(lambda row: row, ordered_sum(moments, (is_tried, q)))
    tried = jnp.moveaxis(action_sets.pack(is_tried.swapaxes(0, 1)), 0, 2)
    return Trees(edges, tried.ravel(), Spread(shift, *sums), None)
