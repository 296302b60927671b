"""What a search is asked to do."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxupo.domain import State
from jaxupo.hashing import Stream
from jaxupo.search.model import Model


@dataclasses.dataclass(frozen=True)
class Shape:
    """The choices that shape the compiled program."""

    num_actions: int
    iterations: int
    lookahead: int
    depth: int
    rollout_length: int | None
    transpositions: bool
    return_tree: bool


class Query(NamedTuple):
    """The inputs that may differ by lane. Every array has a last axis of L lanes.

    Attributes:
        stream: The source of all the search's randomness.
        state: The root.
        steps_left: int32, to the episode's end.
        discount: float, or None for 1, which spares the rollouts a multiplication.
        exploration: float[E], C by depth. The last one holds for all deeper nodes.
        uniform_root: bool, whether the root takes a least-visited action.
        elimination: float, the confidence level at which a uniform root drops actions, or None.
        min_samples: int32, the visits an action needs before it can be dropped.
    """

    stream: Stream
    state: State
    steps_left: jax.Array
    discount: jax.Array | None
    exploration: jax.Array
    uniform_root: jax.Array
    elimination: jax.Array | None
    min_samples: jax.Array


class Task(NamedTuple):
    """Everything that stays fixed during a search.

    Attributes:
        limit: int32[L], the depth at which trajectories stop.
        root_legal: The root's legal action set, or None if all are legal.
        dtype: Of rewards and values.
        can_end: False if `step` never returns `done`.
    """

    shape: Shape
    model: Model
    query: Query
    limit: jax.Array
    root_legal: jax.Array | None
    dtype: np.dtype
    can_end: bool


class Dice(NamedTuple):
    """One iteration's randomness, indexed by depth."""

    world: Stream  # for the domain's step
    choice: Stream  # for ties, untried actions and rollout actions
