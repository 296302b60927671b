"""Adding a trajectory's returns to the edges on its path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import get_rows, select
from jaxupo.decision.result import Bounds
from jaxupo.search.tree import proofs, storage
from jaxupo.search.tree.descent import Path, Walk, levels_at_once
from jaxupo.search.tree.shape import TreeTask
from jaxupo.search.tree.storage import Trees
from jaxupo.simulation.model import is_dead_end


class Backed(NamedTuple):
    """What a backup carries up.

    Attributes:
        value: float[L], the return from here on.
        edge, node: With proofs, the bounds of the edge that was taken, and of the state here.
        passed: On a belief, what the edge above gets in place of the `value`.
    """

    value: jax.Array
    edge: Any = None
    node: Any = None
    passed: Any = None


class _Climb(NamedTuple):
    """A backup under way, which takes B levels in a pass.

    Attributes:
        depth: int32 scalar, the first of the levels to update next.
        steps: The path's rows there. They are sliced a pass early, because XLA does not
            vectorise a kernel that reads a dynamic slice more than once.
    """

    depth: jax.Array
    steps: Path
    trees: Trees
    below: Backed


def back_up(task: TreeTask, trees: Trees, walk: Walk, value: jax.Array) -> tuple[Trees, Backed]:
    """The updated trees and what reaches the root, given each leaf's `value` (float[L])."""
    discount: Any = 1 if task.query.discount is None else task.query.discount.astype(task.dtype)
    first_return = walk.path.rewards[0] + discount * value
    shift = jnp.where(trees.spread.edges == 0, first_return, trees.spread.shift)
    trees = trees._replace(spread=trees.spread._replace(shift=shift))
    levels, leaf = levels_at_once(*walk.path.edges.shape), _at_leaf(task, walk, value)

    def steps_at(depth: jax.Array) -> Path:
        return jax.tree.map(lambda rows: get_rows(rows, depth, levels), walk.path)

    def one_pass(climb: _Climb) -> _Climb:
        (depth, steps, trees, below), each = climb, []
        for level in reversed(range(levels)):
            step = jax.tree.map(lambda rows: rows[level], steps)  # noqa: B023
            below = select(depth + level < walk.length, _one_up(step, discount, below), below)
            each.append(below)
        on_path = depth + jnp.arange(levels, dtype=jnp.int32)[:, None] < walk.length
        values, bounds, _, _ = jax.tree.map(lambda *rows: jnp.stack(rows), *each[::-1])
        trees = storage.record_returns(trees, steps.edges, steps.before, values, on_path, bounds)
        return _Climb(depth - levels, steps_at(jnp.maximum(depth - levels, 0)), trees, below)

    if levels == len(walk.path.edges):
        climb = one_pass(_Climb(jnp.int32(0), walk.path, trees, leaf))
    else:
        depth = walk.depth - 1 if levels == 1 else (walk.depth - 1) // levels * levels
        climb = _Climb(depth, steps_at(jnp.maximum(depth, 0)), trees, leaf)
        climb = loops.while_loop(lambda climb: climb.depth >= 0, one_pass, climb)
    return climb.trees, climb.below


def _at_leaf(task: TreeTask, walk: Walk, value: jax.Array) -> Backed:
    if not task.shape.proves:
        return Backed(value, passed=value if task.shape.blind_scenarios else None)
    is_over = (
        walk.ended | (walk.length >= task.query.steps_left) | is_dead_end(task.model, walk.state)
    )
    reach = jnp.where(is_over, 0, jnp.inf).astype(task.dtype)
    return Backed(value, Bounds(-reach, reach), Bounds(-reach, reach))


def _one_up(step: Path, discount: Any, below: Backed) -> Backed:
    if step.instead is not None:
        value = step.rewards + discount * below.passed
        stays = jnp.isnan(step.instead) | ~jnp.isfinite(value)  # a fault must reach the root
        return Backed(value, passed=jnp.where(stays, value, step.instead))
    value = step.rewards + discount * below.value
    if step.rivals is None:
        return Backed(value)
    edge = proofs.of_edge(step.before, step.rewards, discount, below.node)
    return Backed(edge.clipped(value), edge, proofs.of_node(edge, step.rivals))
