"""Choosing the first action of a trajectory."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanewise import highest
from jaxupo.decision import quantiles
from jaxupo.search import action_sets, selection, tree
from jaxupo.search.descent import Walk
from jaxupo.search.task import Task
from jaxupo.search.tree import Trees


class Root(Protocol):
    """A rule for the root: a pytree of what it remembers beyond visits and Q."""

    @classmethod
    def start(cls, task: Task) -> Self: ...

    def choose(
        self, task: Task, trees: Trees, iteration: jax.Array, bits: jax.Array
    ) -> tuple[jax.Array, Self]:
        """The action int32[L], with ties broken by random uint32[L]."""

    def learn(self, trees: Trees, action: jax.Array, walk: Walk, value: jax.Array) -> Self:
        """The rule once a walk that began with `action` has returned `value` (float[L])."""

    def mark(self) -> Any:
        """What to log of each iteration, for `remarks`."""

    def remarks(self, marks: Any) -> tuple[jax.Array, ...]:
        """Arrays [N, L] that the decision needs beside the trajectories."""


class UcbRoot(NamedTuple):
    """The paper's root: UCB or, if it is uniform, a least-visited action.

    Attributes:
        squares: For elimination, float[A, L]: each action's squared deviations of the return.
    """

    squares: jax.Array | None

    @classmethod
    def start(cls, task: Task) -> "UcbRoot":
        shape = task.shape.num_actions, len(task.limit)
        return cls(None if task.settings.elimination is None else jnp.zeros(shape, task.dtype))

    def choose(
        self, task: Task, trees: Trees, iteration: jax.Array, bits: jax.Array
    ) -> tuple[jax.Array, "UcbRoot"]:
        row = tree.read_root(trees, task.shape.num_actions)
        ucb = selection.ucb(task, trees.spread, 0, iteration.astype(task.dtype))

        def score(visits: jax.Array, q: jax.Array) -> jax.Array:
            return jnp.where(task.settings.root, -visits, ucb(visits, q))

        allowed = task.root_legal
        if self.squares is not None:
            allowed = action_sets.without(allowed, _eliminated(task, row, self.squares), len(row))
        return action_sets.draw(bits, selection.best_actions(row, score, allowed), len(row)), self

    def learn(self, trees: Trees, action: jax.Array, walk: Walk, value: jax.Array) -> "UcbRoot":
        if self.squares is None:
            return self
        visits, q = walk.path.before[0].T
        taken = jnp.arange(len(self.squares))[:, None] == action
        square = jnp.where(taken, (value - q) ** 2 * visits / (visits + 1), 0)  # Welford
        return UcbRoot(self.squares + square)

    def mark(self) -> None:
        return None

    def remarks(self, marks: None) -> tuple[jax.Array, ...]:
        return ()


def _eliminated(task: Task, row: jax.Array, squares: jax.Array) -> jax.Array:
    """The action set whose return intervals lie wholly below another's."""
    level, (visits, q) = task.settings.elimination, jnp.moveaxis(row, -1, 0)
    freedom = jnp.maximum(visits - 1, 1)
    critical = quantiles.t_critical(quantiles.normal_critical(level), freedom)
    half_width = critical * jnp.sqrt(squares / freedom / jnp.maximum(visits, 1))
    known = (visits >= jnp.maximum(task.settings.min_samples, 1)) & (level < 1) & task.settings.root
    half_width = jnp.where(known, half_width, jnp.inf)
    return action_sets.pack(q + half_width < highest(q - half_width))
