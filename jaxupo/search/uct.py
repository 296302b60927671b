"""The search loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler import loops
from jaxupo.compiler.forms import is_accelerated
from jaxupo.compiler.lanewise import take
from jaxupo.search import action_sets, table, tree
from jaxupo.search.backup import back_up
from jaxupo.search.descent import NOWHERE, Path, descend, empty_path, expand
from jaxupo.search.inspection import Tree, as_tree
from jaxupo.search.memory import check_fits
from jaxupo.search.model import Model
from jaxupo.search.rollout import roll_out
from jaxupo.search.root import Root
from jaxupo.search.task import Dice, Query, Shape, Task
from jaxupo.settings import Settings

_TIES = -1  # the index of the root's own stream. The iterations count up from 0.


class Trajectories(NamedTuple):
    """What each iteration saw.

    Attributes:
        actions: int32[N, L], the first action, or −1 at a root where none can be taken.
        values: float[N, D + 1, L], the rewards at depths 1 .. D, then the return.
        remarks: Arrays [N, L] from the root's rule.
    """

    actions: jax.Array
    values: jax.Array
    remarks: tuple[jax.Array, ...] = ()


class _Memory(NamedTuple):
    """What lasts from one iteration to the next."""

    trees: tree.Trees
    nodes: table.Table
    path: Path
    root: Root


def search(
    root: type[Root], shape: Shape, settings: Settings, model: Model, query: Query
) -> tuple[Trajectories, Tree | None]:
    """Run N iterations in each lane."""
    task = _task(shape, settings, model, query)
    lanes, nodes = len(task.limit), shape.iterations + 1
    has_lists = shape.suits_lists and not is_accelerated()
    check_fits(shape, lanes, task.dtype.itemsize, has_lists)
    memory = _Memory(
        tree.empty_trees(lanes, nodes, shape.num_actions, task.dtype, has_lists),
        table.empty_table(lanes, nodes),
        empty_path(task),
        root.start(task),
    )
    memory, log = loops.scan(
        functools.partial(_iterate, task),
        memory,
        jnp.arange(shape.iterations, dtype=jnp.int32),
    )
    seen, origins, marks = log
    seen = seen._replace(remarks=memory.root.remarks(marks))
    return seen, as_tree(memory.trees, origins, shape.num_actions) if shape.return_tree else None


def _iterate(
    task: Task, memory: _Memory, iteration: jax.Array
) -> tuple[_Memory, tuple[Trajectories, jax.Array, Any]]:
    trees, nodes, path, root = memory

    action, root = root.choose(
        task, trees, iteration, task.query.stream.fold(_TIES).bits(iteration)
    )
    dice = _dice(task, trees, action, iteration)
    walk = descend(task, trees, nodes, dice, action, path, iteration + 1)
    trees, nodes, origin = expand(task, trees, nodes, walk, iteration + 1)
    value, rewards = roll_out(task, dice, walk)
    trees, value = back_up(task, trees, walk, value)

    seen = Trajectories(
        actions=jnp.where(task.limit > 0, action, NOWHERE),
        values=jnp.concatenate([rewards, value[None]]),
    )
    memory = _Memory(trees, nodes, walk.path, root.learn(task, action, walk.path.before[0], value))
    return memory, (seen, origin, root.mark())


def _dice(task: Task, trees: tree.Trees, action: jax.Array, iteration: jax.Array) -> Dice:
    """Fresh for each iteration or, with pairing, for each k, as the k-th visit of a root action."""
    index = iteration
    if task.shape.pairing:
        index = take(trees.edges, tree.root_edge(action))[:, 0].astype(jnp.int32)
    stream = task.query.stream
    return Dice(world=stream.fold(2 * index), choice=stream.fold(2 * index + 1))


def _task(shape: Shape, settings: Settings, model: Model, query: Query) -> Task:
    limit = jnp.clip(query.steps_left, 0, shape.lookahead)
    legal = None if model.legal is None else model.legal(query.state)
    if legal is not None:
        limit = jnp.where(action_sets.is_empty(legal), 0, limit)
    _, reward, done = jax.eval_shape(model.step, query.stream, query.state, limit)
    return Task(shape, settings, model, query, limit, legal, reward.dtype, can_end=done is not None)
