"""Choosing the first action of a trajectory."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from jaxupo.actions import action_sets
from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import WIDE, all_lanes, highest, put_in_columns
from jaxupo.decision import quantiles
from jaxupo.decision.result import Rounds
from jaxupo.search.tree import proofs, selection, storage
from jaxupo.search.tree.shape import TreeTask
from jaxupo.search.tree.storage import Trees
from jaxupo.simulation.budget import Turn


class Root(Protocol):
    """A rule for the root: a pytree of what it remembers beyond visits and Q."""

    @classmethod
    def start(cls, task: TreeTask) -> Self: ...

    def choose(
        self, task: TreeTask, trees: Trees, turn: Turn, bits: jax.Array
    ) -> tuple[jax.Array, Self]:
        """The action int32[L], with ties broken by random uint32[L]."""

    def learn(self, task: TreeTask, action: jax.Array, before: jax.Array, value: jax.Array) -> Self:
        """The rule once `action`, whose visits and Q were float[L, 2], has returned float[L].

        In a game both are the mover's.
        """

    def resumed(self) -> Self:
        """The rule at the start of a later call from the same state."""

    def mark(self) -> Any:
        """The round under way as int32[L], which is logged, or None for a rule without rounds."""

    def rounds(self, marks: Any) -> Rounds | None:
        """From the logged marks, with a last axis of lanes."""


class UcbRoot(NamedTuple):
    """The paper's root: UCB or, if it is uniform, a least-visited action.

    It keeps each action's score as `base + weight * slope`, so a choice needs no square root.

    Attributes:
        base, slope: float[A or more, L]
        untried: Their set, for a prior or for many actions, where it spares the scores.
        squares: For elimination, float[A, L]: each action's squared deviations of the return.
    """

    base: jax.Array
    slope: jax.Array
    untried: Any
    squares: jax.Array | None

    @classmethod
    def start(cls, task: TreeTask) -> "UcbRoot":
        base, count = task.root_rows(jnp.inf, -jnp.inf), task.shape.num_actions
        squares = None if task.settings.elimination is None else jnp.zeros_like(base[:count])
        untried = task.root_actions if count > WIDE or task.shape.has_prior else None
        return cls(base, jnp.zeros_like(base), untried, squares)

    def choose(
        self, task: TreeTask, trees: Trees, turn: Turn, bits: jax.Array
    ) -> tuple[jax.Array, "UcbRoot"]:
        count, untried = task.shape.num_actions, self.untried

        def best() -> jax.Array:
            scores = self._scores(task, trees, turn, self.slope)
            if self.squares is None:  # an illegal action scores −∞, but a NaN lets it through
                return selection.best_actions(scores, None)[0] & task.root_actions
            dropped = _eliminated(task, storage.read_root(trees, count), self.squares)
            return selection.best_actions(scores, task.root_actions & ~dropped)[0]

        if (logits := task.query.logits) is not None:
            return action_sets.draw(bits, self._under_prior(task, trees, turn, logits), count), self
        if untried is None:
            return action_sets.draw(bits, best(), count), self
        has_untried = ~action_sets.is_empty(untried) | (task.limit == 0)
        candidates = loops.unless(lambda: all_lanes(has_untried), lambda: untried, best)
        return action_sets.draw(bits, candidates, count), self

    def learn(
        self, task: TreeTask, action: jax.Array, before: jax.Array, value: jax.Array
    ) -> "UcbRoot":
        (visits, q), untried, squares = storage.updated(before, value), self.untried, self.squares
        if untried is not None:
            untried &= ~action_sets.only(action, task.shape.num_actions)
        if squares is not None:
            taken = jnp.arange(len(squares))[:, None] == action
            squares += jnp.where(
                taken, (value - before[:, 1]) ** 2 * (visits - 1) / visits, 0
            )  # Welford
        base = put_in_columns(self.base, action, jnp.where(task.settings.root, -visits, q))
        return UcbRoot(
            base, put_in_columns(self.slope, action, 1 / jnp.sqrt(visits)), untried, squares
        )

    def resumed(self) -> "UcbRoot":
        return self

    def mark(self) -> None:
        return None

    def rounds(self, marks: None) -> None:
        return None

    def _scores(self, task: TreeTask, trees: Trees, turn: Turn, slope: jax.Array) -> jax.Array:
        weight = selection.ucb_weight(task, trees.spread, 0, turn.number.astype(task.dtype))
        scores = self.base + jnp.where(task.settings.root, 0, weight) * slope
        if not task.shape.proves:
            return scores
        # No score passes what is proven, so a lost action is sampled no more.
        most = proofs.at_root(task, trees).high
        most = jnp.pad(most, [(0, len(scores) - len(most)), (0, 0)])
        return jnp.where(task.settings.root, scores, jnp.minimum(scores, most))

    def _under_prior(
        self, task: TreeTask, trees: Trees, turn: Turn, logits: jax.Array
    ) -> jax.Array:
        floor = selection.ROOT_FLOOR
        scores = self._scores(task, trees, turn, self.slope * selection.prior_ratios(logits, floor))
        if self.squares is not None:
            dropped = _eliminated(task, storage.read_root(trees, len(self.squares)), self.squares)
            scores = jnp.where(action_sets.unpack(dropped, len(scores)), -jnp.inf, scores)
        tried = task.root_actions & ~self.untried
        return selection.best_under_prior(logits, scores, tried, self.untried, turn.number, floor)


def _eliminated(task: TreeTask, row: jax.Array, squares: jax.Array) -> jax.Array:
    """The action set whose return intervals lie wholly below another's."""
    level, (visits, q, *_) = task.settings.elimination, jnp.moveaxis(row, -1, 0)
    q = q if task.sign is None else task.sign * q
    freedom = jnp.maximum(visits - 1, 1)
    critical = quantiles.t_critical(quantiles.normal_critical(level), freedom)
    half_width = critical * jnp.sqrt(squares / freedom / jnp.maximum(visits, 1))
    known = (visits >= jnp.maximum(task.settings.min_samples, 1)) & (level < 1) & task.settings.root
    half_width = jnp.where(known, half_width, jnp.inf)
    return action_sets.pack(q + half_width < highest(q - half_width))
