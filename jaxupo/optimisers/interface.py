"""What an optimiser is told, and what it asks for."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax

from jaxupo.actions.ranges import Ranges
from jaxupo.problem.hashing import Stream


class Room(NamedTuple):
    """Where an optimiser searches.

    Attributes:
        batch: The most trajectories in a generation.
        steps: int32, how many of a sequence's steps are played.
        codes: The number of listed actions, or the ranges of a space.
    """

    batch: int
    steps: jax.Array
    codes: int | Ranges

    @property
    def ranges(self) -> Ranges:
        assert isinstance(self.codes, Ranges)
        return self.codes


class Generation(NamedTuple):
    """A batch of T trajectories to play.

    Attributes:
        act: `(depth, features) -> codes [..., T]`. The features are None unless they are recorded.
        stream, scenarios: Their randomness. Those with equal numbers, int32[T], meet the same.
        candidates: Whatever `tell` needs to know of the sequences.
    """

    act: Callable[[jax.Array, Any], jax.Array]
    stream: Stream
    scenarios: jax.Array
    candidates: Any


class Trajectories(NamedTuple):
    """T of them, as they are recorded for an optimiser with feedback.

    Attributes:
        states: float32[H, S, T], the features before each step.
        rewards: float[H, T], discounted, and 0 after the end. The last includes any leaf value.
    """

    states: jax.Array
    rewards: jax.Array


class Optimiser(Protocol):
    def ask(self, room: Room, stream: Stream, number: jax.Array) -> Generation:
        """The generation of this number. All of them are given the same `stream`."""

    def tell(self, room: Room, candidates: Any, played: Any, /) -> Self:
        """The optimiser once it knows the returns float[T], or the `Trajectories`."""
