"""Adding a trajectory's returns to the edges on its path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import get_rows
from jaxupo.search.tree import storage
from jaxupo.search.tree.descent import Path, Walk, levels_at_once
from jaxupo.search.tree.shape import TreeTask
from jaxupo.search.tree.storage import Trees


class _Climb(NamedTuple):
    """A backup under way, which takes B levels in a pass.

    Attributes:
        depth: int32 scalar, the first of the levels to update next.
        steps: The path's rows there. They are sliced a pass early, because XLA does not
            vectorise a kernel that reads a dynamic slice more than once.
        value: float[L], the return from below them.
    """

    depth: jax.Array
    steps: Path
    trees: Trees
    value: jax.Array


def back_up(task: TreeTask, trees: Trees, walk: Walk, value: jax.Array) -> tuple[Trees, jax.Array]:
    """The updated trees and the return from the root, given each leaf's `value` (float[L])."""
    discount = 1 if task.query.discount is None else task.query.discount.astype(task.dtype)
    first_return = walk.path.rewards[0] + discount * value
    shift = jnp.where(trees.spread.edges == 0, first_return, trees.spread.shift)
    trees = trees._replace(spread=trees.spread._replace(shift=shift))
    levels = levels_at_once(len(walk.path.edges))

    def steps_at(depth: jax.Array) -> Path:
        return jax.tree.map(lambda rows: get_rows(rows, depth, levels), walk.path)

    def one_pass(climb: _Climb) -> _Climb:
        depth, (edges, rewards, before), trees, value = climb
        returns = []
        for level in reversed(range(levels)):
            value = jnp.where(depth + level < walk.length, rewards[level] + discount * value, value)
            returns.append(value)
        on_path = depth + jnp.arange(levels, dtype=jnp.int32)[:, None] < walk.length
        trees = storage.record_returns(trees, edges, before, jnp.stack(returns[::-1]), on_path)
        return _Climb(depth - levels, steps_at(jnp.maximum(depth - levels, 0)), trees, value)

    if levels == len(walk.path.edges):
        climb = one_pass(_Climb(jnp.int32(0), walk.path, trees, value))
    else:
        depth = walk.depth - 1 if levels == 1 else (walk.depth - 1) // levels * levels
        climb = _Climb(depth, steps_at(jnp.maximum(depth, 0)), trees, value)
        climb = loops.while_loop(lambda climb: climb.depth >= 0, one_pass, climb)
    return climb.trees, climb.value
