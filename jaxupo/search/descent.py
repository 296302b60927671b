"""Walking down the tree until each lane meets a successor it has not seen, or the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler import loops
from jaxupo.compiler.lanewise import any_lane, lane_index, select, set_row, take
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets, selection, table, tree
from jaxupo.search.table import Table
from jaxupo.search.task import Dice, Task
from jaxupo.search.tree import Trees


class Path(NamedTuple):
    """The steps taken inside the tree, by depth. Rows past a lane's length are stale.

    Attributes:
        edges: int32[H, L], from `tree.edge_index`.
        rewards: float[H, L]
        before: float[H, L, 2], the edge's visits and Q. With these at hand the backup only writes
            to the tree, and XLA never copies it to keep a read ahead of a write.
    """

    edges: jax.Array
    rewards: jax.Array
    before: jax.Array


class Walk(NamedTuple):
    """A descent under way. The lanes that are still walking are all at the same depth.

    Attributes:
        depth: int32 scalar. After the descent, the longest path's length.
        node: int32[L], where each lane stands, or NOWHERE once it has stopped.
        state: The last state that each lane reached.
        length: int32[L], the steps it took to get there.
        ended: bool[L], whether that state is terminal.
        link: int32[L], where that state belongs in the table.
    """

    depth: jax.Array
    node: jax.Array
    state: State
    length: jax.Array
    ended: jax.Array
    link: jax.Array
    path: Path


NOWHERE = -1


def empty_path(task: Task) -> Path:
    shape = task.shape
    rows = max(min(shape.lookahead, shape.iterations), shape.depth), len(task.limit)
    return Path(
        jnp.zeros(rows, jnp.int32), jnp.zeros(rows, task.dtype), jnp.zeros((*rows, 2), task.dtype)
    )


def descend(
    task: Task, trees: Trees, nodes: Table, dice: Dice, first_action: jax.Array, path: Path
) -> Walk:
    """Take `first_action` (int32[L]) at the root, then follow UCB. `path` is only storage."""
    zeros = jnp.zeros_like(task.limit)
    start = Walk(
        depth=jnp.int32(0),
        node=jnp.where(task.limit > 0, jnp.int32(tree.ROOT), NOWHERE),
        state=task.query.state,
        length=zeros,
        ended=zeros > 0,
        link=zeros,
        path=path,
    )

    def one_level(walk: Walk) -> Walk:
        action = loops.cond(
            walk.depth == 0, lambda: first_action, lambda: _choose(task, trees, dice, walk)
        )
        return _advance(task, trees, nodes, dice, walk, action)

    return loops.while_loop(lambda walk: any_lane(walk.node != NOWHERE), one_level, start)


def _choose(task: Task, trees: Trees, dice: Dice, walk: Walk) -> jax.Array:
    """An untried action if there is one, and otherwise the best by UCB, as int32[L]."""
    num_actions, node = task.shape.num_actions, jnp.maximum(walk.node, 0)
    legal = task.model.legal and task.model.legal(walk.state)
    untried = action_sets.without(legal, tree.read_tried(trees, node, num_actions), num_actions)

    def best(node: jax.Array) -> jax.Array:
        row = tree.read_row(trees, node, num_actions)
        score = selection.ucb(task, trees.spread, walk.depth, selection.total_visits(row))
        return selection.best_actions(row, score, legal)

    if task.shape.transpositions:
        # An untried action can then lead on into the tree, and only a path's last is marked.
        candidates = best(node)
    else:
        # Reading the rows is the dearest part of a level, so the other lanes read a cached one.
        needs_row = (walk.node != NOWHERE) & action_sets.is_empty(untried)
        candidates = loops.cond(
            any_lane(needs_row),
            lambda: jnp.where(needs_row, best(jnp.where(needs_row, node, tree.ROOT)), untried),
            lambda: untried,
        )
    return action_sets.draw(dice.choice.bits(walk.depth), candidates, num_actions)


def _advance(
    task: Task, trees: Trees, nodes: Table, dice: Dice, walk: Walk, action: jax.Array
) -> Walk:
    num_actions, walking = task.shape.num_actions, walk.node != NOWHERE
    node, depth = jnp.maximum(walk.node, 0), walk.depth + 1
    state, reward, done = task.model.step(dice.world.offset(walk.depth), walk.state, action)
    state = select(walking, state, walk.state)
    ended = walk.ended if done is None else walk.ended | (walking & done)
    edge = tree.edge_index(node, action, num_actions)
    goes_on = walking & ~ended & (depth < task.limit)
    child, link = table.find(nodes, _identify(task, node, action, depth, state), goes_on)
    step = Path(edge, reward, take(trees.edges, edge))
    return Walk(
        depth=depth,
        node=jnp.where(child == table.END, NOWHERE, child),
        state=state,
        length=jnp.where(walking, depth, walk.length),
        ended=ended,
        link=jnp.where(walking, link, walk.link),
        path=jax.tree.map(lambda rows, row: set_row(rows, walk.depth, row), walk.path, step),
    )


def _identify(
    task: Task, node: jax.Array, action: jax.Array, depth: jax.Array, state: State
) -> Stream:
    """The fingerprint of the `state` at `depth` that `action` led to from `node`."""
    if task.shape.transpositions:
        return task.model.fingerprint(jnp.broadcast_to(depth, node.shape), state)
    return task.model.fingerprint(node * task.shape.num_actions + action, state)


def expand(
    task: Task, trees: Trees, nodes: Table, walk: Walk, new_node: jax.Array
) -> tuple[Trees, Table, jax.Array]:
    """Add the state where each lane stopped as the scalar index `new_node`, if play goes on there.

    Also returns the edge that leads to it as int32[L], or NOWHERE if no node was added.
    """
    num_actions = task.shape.num_actions
    last = jnp.maximum(walk.length - 1, 0) * len(walk.length) + lane_index(walk.length)
    edge = take(walk.path.edges.reshape(-1), last)
    node, action = tree.edge_parts(edge, num_actions)
    was_untried = take(walk.path.before.reshape(-1), 2 * last) == 0
    trees = tree.mark_tried(trees, node, jnp.where(was_untried, action, -1), num_actions)

    goes_on = ~walk.ended & (walk.length < task.limit)
    if task.model.legal is not None:
        goes_on &= ~action_sets.is_empty(task.model.legal(walk.state))
    fingerprint = _identify(task, node, action, walk.length, walk.state)
    nodes = table.insert(nodes, new_node, fingerprint, walk.link, goes_on)
    return trees, nodes, jnp.where(goes_on, edge, NOWHERE)
