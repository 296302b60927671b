"""Adding a trajectory's returns to the edges on its path."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.search import tree
from jaxupo.search.descent import Walk
from jaxupo.search.lanes import get_row
from jaxupo.search.task import Task
from jaxupo.search.tree import Trees

_Carry = tuple[jax.Array, Trees, jax.Array]  # a depth, the trees, and the return from that depth on


def back_up(task: Task, trees: Trees, walk: Walk, value: jax.Array) -> tuple[Trees, jax.Array]:
    """The updated trees and the return from the root, given each leaf's `value` (float[L])."""
    discount = 1 if task.query.discount is None else task.query.discount.astype(task.dtype)
    num_actions = np.int32(task.shape.num_actions)
    first_return = walk.path.rewards[0] + discount * value
    shift = jnp.where(trees.spread.count == 0, first_return, trees.spread.shift)
    trees = trees._replace(spread=trees.spread._replace(shift=shift))

    def one_level(carry: _Carry) -> _Carry:
        depth, trees, value = carry
        depth -= 1
        edge, reward, before = (get_row(rows, depth) for rows in walk.path)
        on_path = depth < walk.length
        value = jnp.where(on_path, reward + discount * value, value)
        node, action = lax.div(edge, num_actions), lax.rem(edge, num_actions)
        trees = tree.record_return(trees, node, action, before, value, on_path, int(num_actions))
        return depth, trees, value

    _, trees, value = lax.while_loop(lambda c: c[0] > 0, one_level, (walk.depth, trees, value))
    return trees, value
