"""The paired planner's root: rounds in which a shrinking field of actions meets the same luck."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.compiler.lanewise import highest
from jaxupo.search import action_sets, tree
from jaxupo.search.descent import Walk
from jaxupo.search.task import Task
from jaxupo.search.tree import Trees

FINALISTS = 3
_PATIENCE = 0.25  # the share of the budget for which equal actions may yet turn out to differ


class Round(NamedTuple):
    """The round under way, in which each action that is left gets one visit. Each is [L].

    Attributes:
        number: int32, from 0. It is also the visits of the actions whose turn is yet to come.
        places: int32, the visits that remain in this round.
        lowest: float, the lowest Q among the actions that have had their turn.
    """

    number: jax.Array
    places: jax.Array
    lowest: jax.Array


class HalvingRoot(NamedTuple):
    """The rule, as `root.Root` describes it.

    Attributes:
        row: A copy of the roots' float[A, L, 2]. Not all that is read there leads to the backup,
            and XLA would copy the whole tree to keep such a read ahead of the write.
    """

    round: Round
    row: jax.Array

    @classmethod
    def start(cls, task: Task) -> "HalvingRoot":
        zeros = jnp.zeros_like(task.limit)
        row = jnp.zeros((task.shape.num_actions, len(zeros), 2), task.dtype)
        return cls(Round(zeros - 1, zeros, zeros.astype(task.dtype)), row)

    def choose(
        self, task: Task, trees: Trees, iteration: jax.Array, bits: jax.Array
    ) -> tuple[jax.Array, "HalvingRoot"]:
        action, current = _next_action(task, self.row, self.round, iteration, bits)
        return action, self._replace(round=current)

    def learn(self, trees: Trees, action: jax.Array, walk: Walk, value: jax.Array) -> "HalvingRoot":
        return self._replace(row=tree.read_root(trees, len(self.row)))

    def mark(self) -> jax.Array:
        return self.round.number

    def remarks(self, marks: jax.Array) -> tuple[jax.Array, ...]:
        """bool[N, L]: which iterations were in a round that was finished.

        The first round always counts, as there may be no other.
        """
        return ((marks < self.round.number) | (self.round.places <= 0) | (marks == 0),)


def _next_action(
    task: Task, row: jax.Array, current: Round, iteration: jax.Array, bits: jax.Array
) -> tuple[jax.Array, Round]:
    """The best action that is still waiting, as int32[L], given the roots' float[A, L, 2].

    Places go in order of Q, so the worst actions drop out. Actions that have met the same luck and
    earned exactly the same are probably one action twice. They count as a group: its other members
    queue behind every distinct action, or they would crowd the real rivals out. Later they are
    dropped, since a copy's trajectories tell nothing new.
    """
    current = _renewed(task, current, iteration)
    visits, q = row[:, :, 0], row[:, :, 1]
    waiting = visits == current.number.astype(visits.dtype)
    if task.root_legal is not None:
        waiting &= action_sets.unpack(task.root_legal, len(row))
    distinct = waiting & (q < current.lowest)
    eligible = jnp.where(distinct.any(axis=0), distinct, waiting)
    best = highest(jnp.where(eligible, q, -jnp.inf))
    action = action_sets.draw(bits, action_sets.pack(eligible & ~(q < best)), len(row))
    lowest = jnp.minimum(current.lowest, best)
    only_copies_left = ~(waiting & (q < lowest)).any(axis=0)
    has_rival = (current.lowest < jnp.inf) & (best < current.lowest)
    drops_copies = only_copies_left & has_rival & (iteration >= _PATIENCE * task.shape.iterations)
    places = jnp.minimum(current.places, waiting.sum(axis=0, dtype=jnp.int32)) - 1
    return action, Round(current.number, jnp.where(drops_copies, 0, places), lowest)


def _renewed(task: Task, current: Round, iteration: jax.Array) -> Round:
    is_over = current.places <= 0
    return Round(
        number=current.number + is_over.astype(jnp.int32),
        places=jnp.where(is_over, _field_size(task, iteration), current.places),
        lowest=jnp.where(is_over, jnp.inf, current.lowest),
    )


def _field_size(task: Task, iteration: jax.Array) -> jax.Array:
    """Sequential halving, made smooth: from all legal actions to the finalists, geometrically."""
    legal = jnp.float32(task.shape.num_actions)
    if task.root_legal is not None:
        legal = jnp.maximum(lax.population_count(task.root_legal).sum(axis=0), 1).astype(
            legal.dtype
        )
    spent = iteration.astype(jnp.float32) / task.shape.iterations
    shrinkage = jnp.minimum(FINALISTS / legal, 1)
    return jnp.round(legal * jnp.exp(spent * jnp.log(shrinkage))).astype(jnp.int32)
