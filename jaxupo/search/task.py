"""What a search is asked to do."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes.lanewise import WIDE
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets
from jaxupo.search.model import Model
from jaxupo.settings import Settings


@dataclasses.dataclass(frozen=True)
class Shape:
    """The choices that shape the compiled program.

    Attributes:
        iterations: N, the most in one search.
        nodes: M. If a tree `can_fill`, the last is only a place to write to.
        workers: The trajectories that one search simulates at once. A tree's has one.
    """

    num_actions: int
    iterations: int
    nodes: int
    workers: int
    can_fill: bool
    remembers: bool
    lookahead: int
    depth: int
    rollout_length: int | None
    transpositions: bool
    pairing: bool  # whether the k-th visit of every root action gets the same scenario
    return_tree: bool
    has_prior: bool

    @property
    def suits_lists(self) -> bool:
        """Whether a CPU keeps a node's edges in a list. With transpositions, too many are new."""
        return self.num_actions > WIDE and not (
            self.transpositions or self.return_tree or self.remembers or self.has_prior
        )


class Query(NamedTuple):
    """The inputs that may differ by lane. Every array has a last axis of L lanes.

    Attributes:
        stream: The source of all the search's randomness.
        state: The root.
        steps_left: int32, to the episode's end.
        discount: float, or None for 1, which spares the rollouts a multiplication.
        memory: What earlier searches left, or None.
        logits: float32[A], the prior at the root with any noise, or None.
    """

    stream: Stream
    state: State
    steps_left: jax.Array
    discount: jax.Array | None
    memory: Any = None
    logits: Any = None


class Found(NamedTuple):
    """What a search gives.

    Attributes:
        actions: int32[N, L], each trajectory's first action, or −1 for an unused row.
        values: float[N, D + 1, L], its rewards at depths 1 .. D, then its return.
        auxiliary: Arrays that the agent's decision needs beside them.
        iterations: int32[L], how many there were.
        tree, memory: If they are asked for.
        statistics: In place of `actions` and `values`, from a search that keeps no log.
    """

    actions: Any
    values: Any
    auxiliary: tuple[jax.Array, ...]
    iterations: jax.Array
    tree: Any
    memory: Any
    statistics: Any = None


class Task(NamedTuple):
    """Everything that stays fixed during a search.

    Attributes:
        settings: With the traced options as arrays, whose last axis is L or 1.
        limit: int32[L], the depth at which trajectories stop.
        root_legal: The root's legal action set, or None if all are legal.
        dtype: Of rewards and values.
        can_end: False if `step` never returns `done`.
        root_logits: For a tree with a prior, as `selection.root_logits` gives them.
    """

    shape: Shape
    settings: Settings
    model: Model
    query: Query
    limit: jax.Array
    root_legal: jax.Array | None
    dtype: np.dtype
    can_end: bool
    root_logits: Any = None

    @classmethod
    def of(cls, shape: Shape, settings: Settings, model: Model, query: Query) -> "Task":
        limit = jnp.clip(query.steps_left, 0, shape.lookahead)
        legal = None if model.legal is None else model.legal(query.state)
        if legal is not None:
            limit = jnp.where(action_sets.is_empty(legal), 0, limit)
        _, reward, done = jax.eval_shape(model.step, query.stream, query.state, limit)
        return cls(shape, settings, model, query, limit, legal, reward.dtype, done is not None)

    @property
    def root_actions(self) -> jax.Array:
        """The root's legal action set, uint32[W, L]."""
        words = action_sets.word_count(self.shape.num_actions)
        nothing = jnp.zeros((words, len(self.limit)), jnp.uint32)
        return action_sets.without(self.root_legal, nothing, self.shape.num_actions)

    def root_rows(self, value: float, filler: float) -> jax.Array:
        """float[A or more, L] with `value` for the legal actions. Many rows fill whole words."""
        count = self.shape.num_actions
        is_legal = action_sets.unpack(self.root_actions, count + -count % WIDE * (count > WIDE))
        return jnp.where(is_legal, value, filler).astype(self.dtype)


class Scenario(NamedTuple):
    """One trajectory's random streams, indexed by depth."""

    world: Stream  # for the domain's step
    choice: Stream  # for ties, untried actions and rollout actions

    @classmethod
    def of(cls, stream: Stream, number: jax.Array) -> "Scenario":
        """Equal numbers give the same scenario: common random numbers."""
        return cls(world=stream.fold(2 * number), choice=stream.fold(2 * number + 1))
