"""Choosing the first action of a trajectory."""

import jax
import jax.numpy as jnp

from jaxupo import quantiles
from jaxupo.search import action_sets, selection, tree
from jaxupo.search.descent import Walk
from jaxupo.search.task import Task
from jaxupo.search.tree import Trees


def first_action(
    task: Task, trees: Trees, squares: jax.Array | None, iteration: jax.Array, bits: jax.Array
) -> jax.Array:
    """By UCB, or a least-visited action at a uniform root, as int32[L].

    Args:
        squares: float[A, L], each action's summed squared deviations of the return. Only
            elimination needs them.
        bits: Random uint32[L], for ties.
    """
    row = tree.read_root(trees, task.shape.num_actions)
    ucb = selection.ucb(task, trees.spread, 0, iteration.astype(task.dtype))

    def score(visits: jax.Array, q: jax.Array) -> jax.Array:
        return jnp.where(task.settings.root, -visits, ucb(visits, q))

    allowed = task.root_legal
    if squares is not None:
        allowed = action_sets.without(allowed, _eliminated(task, row, squares), len(row))
    return action_sets.draw(bits, selection.best_actions(row, score, allowed), len(row))


def no_squares(task: Task) -> jax.Array | None:
    if task.settings.elimination is None:
        return None
    return jnp.zeros((task.shape.num_actions, len(task.limit)), task.dtype)


def add_square(
    squares: jax.Array | None, action: jax.Array, walk: Walk, value: jax.Array
) -> jax.Array | None:
    """Welford's update for the return `value` (float[L]) of a walk that began with `action`."""
    if squares is None:
        return None
    visits, q = walk.path.before[0].T
    taken = jnp.arange(len(squares))[:, None] == action
    return squares + jnp.where(taken, ((value - q) ** 2 * visits / (visits + 1))[None], 0)


def _eliminated(task: Task, row: jax.Array, squares: jax.Array) -> jax.Array:
    """The action set whose return intervals lie wholly below another's."""
    level, (visits, q) = task.settings.elimination, jnp.moveaxis(row, -1, 0)
    freedom = jnp.maximum(visits - 1, 1)
    critical = quantiles.t_critical(quantiles.normal_critical(level), freedom)
    half_width = critical * jnp.sqrt(squares / freedom / jnp.maximum(visits, 1))
    known = (visits >= jnp.maximum(task.settings.min_samples, 1)) & (level < 1) & task.settings.root
    half_width = jnp.where(known, half_width, jnp.inf)
    return action_sets.pack(q + half_width < (q - half_width).max(axis=0, keepdims=True))
