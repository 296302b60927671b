"""Running an optimiser of sequences on its share of a budget."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp

from jaxupo.problem.hashing import Stream
from jaxupo.simulation import batch
from jaxupo.simulation.batch import Lane, Policy
from jaxupo.simulation.budget import Share, Turn, spend
from jaxupo.simulation.task import Scenario, Task


class Generation(NamedTuple):
    """A batch of T trajectories to play.

    Attributes:
        candidates: Whatever `tell` needs to know of the sequences.
    """

    policy: Policy
    scenario: Scenario
    candidates: Any


class Optimiser(Protocol):
    def ask(self, lane: Lane, stream: Stream, turn: Turn) -> Generation:
        """The next generation. All of them are given the same `stream`."""

    def tell(self, lane: Lane, candidates: Any, played: Any, /) -> Self:
        """The optimiser once the trajectories have been played."""


Some = TypeVar("Some", bound=Optimiser)


def optimise(
    task: Task,
    index: int,
    optimisers: Some,
    share: Share,
    play: Callable[[Lane, Scenario, Policy], Any] = batch.returns,
) -> tuple[Some, jax.Array, jax.Array]:
    """Each lane's optimiser afterwards, whether all its returns were finite, and its iterations.

    Args:
        index: Of the query's stream that it draws from.
        share: With the trajectories of one generation as its cost.
        play: Gives what `tell` is told, by default the returns float[T].
    """

    def one_generation(lane: Lane, turn: Turn, now: tuple[Some, jax.Array]) -> Any:
        policy, scenario, candidates = now[0].ask(lane, lane.query.stream.fold(index), turn)
        played = play(lane, scenario, policy)
        is_finite = jnp.stack([jnp.isfinite(each).all() for each in jax.tree.leaves(played)]).all()
        return now[0].tell(lane, candidates, played), now[1] & is_finite

    start = optimisers, jnp.ones(len(task.limit), bool)
    (optimisers, finite), iterations = spend(
        task, batch.by_turn(task, one_generation), start, share
    )
    return optimisers, finite, iterations
