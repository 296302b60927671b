"""Subtree reuse: keeping a tree from one search to the next.

In the same state with as many steps left, a search goes on where it stopped. In a successor of the
old root, or in a game any later state, it keeps the nodes below that one. The new root's own
statistics start afresh, since a decision needs its rewards by depth and its rounds, which an inner
node does not record.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import get_row, highest, select
from jaxupo.problem.hashing import Stream
from jaxupo.search.tree import storage, table
from jaxupo.search.tree.descent import NOWHERE, origin_parts
from jaxupo.search.tree.root import Root
from jaxupo.search.tree.shape import TreeShape, TreeTask
from jaxupo.settings import Settings
from jaxupo.simulation.fingerprint import Fingerprint, moved
from jaxupo.simulation.model import Model
from jaxupo.simulation.task import Query


class Forest(NamedTuple):
    """The trees of all lanes, with all that goes with them.

    Attributes:
        origins: int32[M * L], each node's parent * A + action, or NOWHERE. None unless needed.
    """

    trees: storage.Trees
    nodes: table.Table
    origins: Any
    root: Root


class Log(NamedTuple):
    """The trajectories. `actions` and `values` are as in `Samples`, and `marks` are the root's."""

    actions: jax.Array
    values: jax.Array
    marks: Any


class Kept(NamedTuple):
    """One tree, as the payload of a memory.

    Attributes:
        stream: The query's.
        iterations: How many the root has had.
        last_node: The highest number in use.
        rows: float[M, A, C], each node's edges.
        origins: int32[M], one more than in `Forest`.
        fingerprints: uint32[M] each.
        log: The root's latest trajectories, the newest first.
        logits: float32[M, A], each node's prior, or None.
    """

    stream: Stream
    iterations: jax.Array
    last_node: jax.Array
    rows: jax.Array
    origins: jax.Array
    fingerprints: Fingerprint
    root: Root
    log: Log
    logits: jax.Array | None


def recall(shape: TreeShape, settings: Settings, model: Model, query: Query, memory: Kept) -> Kept:
    """In one lane: the part of one tree that bears on the query's state, renumbered from 0."""
    assert query.memory is not None
    state = model.fingerprint(jnp.int32(0), query.state)
    goes_on = query.memory.is_same & (memory.iterations > 0)
    origins, numbers = memory.origins - 1, jnp.arange(shape.nodes, dtype=jnp.int32)
    parents, actions = origin_parts(jnp.maximum(origins, 0), shape.num_actions)
    branches, depths = _branches_and_depths(shape, parents, parents == storage.ROOT)
    plain = moved(memory.fingerprints, depths if settings.transpositions else origins, 0)
    leads_here = (origins >= 0) & plain.equals(state) & query.memory.is_this_episode
    leads_here &= depths == (1 if model.player is None else query.memory.steps_since)
    new_root = jnp.where(leads_here, 1 + memory.rows[:, :, 0].sum(axis=1), 0).argmax()
    if model.player is not None:
        branches, _ = _branches_and_depths(shape, parents, (parents == storage.ROOT) | leads_here)
    is_below = leads_here.any() & (branches == new_root) & (numbers != new_root)
    is_kept = (origins >= 0) & (goes_on | is_below)

    renumbered = jnp.cumsum(is_kept, dtype=jnp.int32) * is_kept
    origins = renumbered[parents] * shape.num_actions + actions
    depths -= jnp.where(goes_on, 0, depths[new_root])
    fingerprints = moved(plain, 0, depths if settings.transpositions else origins)
    is_kept = jnp.where(numbers == storage.ROOT, goes_on, is_kept)
    sources = (
        jnp.full_like(numbers, shape.nodes)
        .at[jnp.where(is_kept, renumbered, shape.nodes)]
        .set(numbers)
    )
    kept = jax.tree.map(
        lambda rows: rows.at[sources].get(mode="fill", fill_value=0),
        (memory.rows, (origins + 1) * (numbers != storage.ROOT), fingerprints, memory.logits),
    )
    return memory._replace(
        iterations=memory.iterations * goes_on,
        last_node=renumbered.max(),
        rows=kept[0],
        origins=kept[1],
        fingerprints=kept[2],
        logits=kept[3],
    )


def _branches_and_depths(
    shape: TreeShape, parents: jax.Array, is_top: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each node's nearest ancestor that `is_top`, and its depth from there, by doubling jumps."""
    own = jnp.arange(len(parents), dtype=jnp.int32)
    start = jnp.where(is_top, own, parents), (~is_top).astype(jnp.int32)

    def jump(_: Any, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return now[0][now[0]], now[1] + now[1][now[0]]

    branches, distances = loops.repeat(min(shape.lookahead, shape.nodes).bit_length(), jump, start)
    return branches, distances + 1


def resume(task: TreeTask, empty: Forest, memory: Kept) -> tuple[TreeTask, Forest]:
    """In lanes: the trees of the recalled memories, and the task as it goes on from them."""
    goes_on = memory.iterations > 0
    if task.settings.pairing:  # a round or a k-th visit must get the scenario that it got before
        stream = select(goes_on, memory.stream, task.query.stream)
        task = task._replace(query=task.query._replace(stream=stream))

    def add(node: jax.Array, nodes: table.Table) -> table.Table:
        fingerprint = jax.tree.map(functools.partial(get_row, index=node), memory.fingerprints)
        is_used = node <= memory.last_node
        return table.insert(
            nodes, node, fingerprint, table.find(nodes, fingerprint, is_used)[1], is_used
        )

    return task, Forest(
        trees=storage.from_rows(memory.rows)._replace(
            logits=jax.tree.map(
                lambda rows: rows.swapaxes(1, 2).reshape(-1, rows.shape[1]), memory.logits
            )
        ),
        nodes=loops.repeat(highest(memory.last_node) + 1, add, empty.nodes, first=1),
        origins=memory.origins.ravel() - 1,
        root=select(goes_on, memory.root.resumed(), empty.root),
    )


def keep(task: TreeTask, forest: Forest, log: Log, done: jax.Array) -> Kept:
    """In lanes, after `done` (int32[L]) iterations."""
    earlier: Kept | None = task.query.memory and task.query.memory.payload
    lanes, before = len(done), jnp.zeros_like(done) if earlier is None else earlier.iterations
    return Kept(
        stream=task.query.stream,
        iterations=before + done,
        last_node=jnp.zeros_like(done),  # `recall` counts them
        rows=jnp.moveaxis(storage.all_edges(forest.trees, task.shape.num_actions), 2, 3),
        origins=forest.origins.reshape(-1, lanes) + 1,
        fingerprints=Fingerprint(
            forest.nodes.low.reshape(-1, lanes), forest.nodes.high.reshape(-1, lanes)
        ),
        root=forest.root,
        log=_latest(log, done, log if earlier is None else earlier.log, before),
        logits=jax.tree.map(
            lambda rows: rows.reshape(-1, lanes, rows.shape[1]).swapaxes(1, 2), forest.trees.logits
        ),
    )


def _latest(new: Log, done: jax.Array, old: Log, before: jax.Array) -> Log:
    """As many trajectories as fit, the newest first."""
    count = len(new.actions)
    places = jnp.arange(count, dtype=jnp.int32)[:, None]
    sources = jnp.where(places < done, done - 1 - places, count + places - done)

    def merged(first: jax.Array, second: jax.Array) -> jax.Array:
        index = sources if first.ndim == 2 else sources[:, None]
        return jnp.take_along_axis(jnp.concatenate([first, second]), index, axis=0)

    log = jax.tree.map(merged, new, old)
    is_used = places < before + done
    if log.marks is not None:  # a round that is cut short would leave its actions unequal
        is_used &= (
            (before + done <= count)
            | (log.marks != log.marks[-1])
            | (log.marks[0] == log.marks[-1])
        )
    return log._replace(actions=jnp.where(is_used, log.actions, NOWHERE))
