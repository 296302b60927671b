"""Choosing the first action of a trajectory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanewise import highest
from jaxupo.decision import quantiles
from jaxupo.search import action_sets, halving, selection, tree
from jaxupo.search.descent import Walk
from jaxupo.search.task import Task
from jaxupo.search.tree import Trees

_TIES = -1  # the index of the root's own stream. The iterations count up from 0.


class Notes(NamedTuple):
    """What the root remembers beyond visits and Q. Each is None unless it is needed.

    Attributes:
        squares: For elimination, float[A, L]: each action's squared deviations of the return.
        round: For the paired planner.
        row: Its copy of the roots' float[A, L, 2]. Not all that it reads there leads to the
            backup, and XLA would copy the whole tree to keep such a read ahead of the write.
    """

    squares: jax.Array | None
    round: halving.Round | None
    row: jax.Array | None


def first_notes(task: Task) -> Notes:
    shape = task.shape.num_actions, len(task.limit)
    has_rounds = task.settings.agent == "paired"
    return Notes(
        squares=None if task.settings.elimination is None else jnp.zeros(shape, task.dtype),
        round=halving.before_first_round(task) if has_rounds else None,
        row=jnp.zeros((*shape, 2), task.dtype) if has_rounds else None,
    )


def first_action(
    task: Task, trees: Trees, notes: Notes, iteration: jax.Array
) -> tuple[jax.Array, Notes]:
    """int32[L]: by UCB, a least-visited action at a uniform root, or the next of a paired round."""
    bits = task.query.stream.fold(_TIES).bits(iteration)
    if notes.round is not None and notes.row is not None:
        action, current = halving.next_action(task, notes.row, notes.round, iteration, bits)
        return action, notes._replace(round=current)
    row = tree.read_root(trees, task.shape.num_actions)
    ucb = selection.ucb(task, trees.spread, 0, iteration.astype(task.dtype))

    def score(visits: jax.Array, q: jax.Array) -> jax.Array:
        return jnp.where(task.settings.root, -visits, ucb(visits, q))

    allowed = task.root_legal
    if notes.squares is not None:
        allowed = action_sets.without(allowed, _eliminated(task, row, notes.squares), len(row))
    return action_sets.draw(bits, selection.best_actions(row, score, allowed), len(row)), notes


def after_backup(
    notes: Notes, trees: Trees, action: jax.Array, walk: Walk, value: jax.Array
) -> Notes:
    """The notes once a walk that began with `action` has returned `value` (float[L])."""
    if notes.row is not None:
        return notes._replace(row=tree.read_root(trees, len(notes.row)))
    if notes.squares is None:
        return notes
    visits, q = walk.path.before[0].T
    taken = jnp.arange(len(notes.squares))[:, None] == action
    square = jnp.where(taken, (value - q) ** 2 * visits / (visits + 1), 0)  # Welford
    return notes._replace(squares=notes.squares + square)


def _eliminated(task: Task, row: jax.Array, squares: jax.Array) -> jax.Array:
    """The action set whose return intervals lie wholly below another's."""
    level, (visits, q) = task.settings.elimination, jnp.moveaxis(row, -1, 0)
    freedom = jnp.maximum(visits - 1, 1)
    critical = quantiles.t_critical(quantiles.normal_critical(level), freedom)
    half_width = critical * jnp.sqrt(squares / freedom / jnp.maximum(visits, 1))
    known = (visits >= jnp.maximum(task.settings.min_samples, 1)) & (level < 1) & task.settings.root
    half_width = jnp.where(known, half_width, jnp.inf)
    return action_sets.pack(q + half_width < highest(q - half_width))
