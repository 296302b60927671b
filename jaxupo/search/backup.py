"""Adding a trajectory's returns to the edges on its path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler import loops
from jaxupo.compiler.lanewise import get_row
from jaxupo.search import tree
from jaxupo.search.descent import Path, Walk
from jaxupo.search.task import Task
from jaxupo.search.tree import Trees


class _Climb(NamedTuple):
    """A backup under way.

    Attributes:
        depth: int32 scalar, the level to update next.
        step: The path's row at that depth. It is sliced a pass early, because XLA does not
            vectorise a kernel that reads a dynamic slice more than once.
        value: float[L], the return from below that depth.
    """

    depth: jax.Array
    step: Path
    trees: Trees
    value: jax.Array


def back_up(task: Task, trees: Trees, walk: Walk, value: jax.Array) -> tuple[Trees, jax.Array]:
    """The updated trees and the return from the root, given each leaf's `value` (float[L])."""
    discount = 1 if task.query.discount is None else task.query.discount.astype(task.dtype)
    first_return = walk.path.rewards[0] + discount * value
    shift = jnp.where(trees.spread.edges == 0, first_return, trees.spread.shift)
    trees = trees._replace(spread=trees.spread._replace(shift=shift))

    def step_at(depth: jax.Array) -> Path:
        return jax.tree.map(lambda rows: get_row(rows, depth), walk.path)

    def one_level(climb: _Climb) -> _Climb:
        depth, (edge, reward, before), trees, value = climb
        on_path = depth < walk.length
        value = jnp.where(on_path, reward + discount * value, value)
        trees = tree.record_return(trees, edge, before, value, on_path)
        return _Climb(depth - 1, step_at(depth - 1), trees, value)

    climb = _Climb(walk.depth - 1, step_at(walk.depth - 1), trees, value)
    climb = loops.while_loop(lambda climb: climb.depth >= 0, one_level, climb)
    return climb.trees, climb.value
