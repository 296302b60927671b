"""Running an optimiser of sequences on its share of a budget."""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp

from jaxupo.problem.hashing import Stream
from jaxupo.search import batch
from jaxupo.search.batch import Lane, Policy
from jaxupo.search.budget import Share, Turn, spend
from jaxupo.search.task import Scenario, Task


class Generation(NamedTuple):
    """A batch of T trajectories to play.

    Attributes:
        scenarios: int32[T], the number of each one's scenario.
        candidates: Whatever `tell` needs to know of the sequences.
    """

    policy: Policy
    scenarios: jax.Array
    candidates: Any


class Optimiser(Protocol):
    def ask(self, lane: Lane, stream: Stream, turn: Turn) -> Generation: ...

    def tell(self, lane: Lane, candidates: Any, returns: jax.Array) -> Self:
        """The optimiser once the trajectories have returned float[T]."""


Some = TypeVar("Some", bound=Optimiser)


def optimise(
    task: Task, index: int, optimisers: Some, share: Share
) -> tuple[Some, jax.Array, jax.Array]:
    """Each lane's optimiser afterwards, whether all its returns were finite, and its iterations.

    Args:
        index: Of the query's stream that it draws from.
        share: With the trajectories of one generation as its cost.
    """

    def one_generation(lane: Lane, turn: Turn, now: tuple[Some, jax.Array]) -> Any:
        stream = lane.query.stream.fold(index).fold(turn.number)
        policy, scenarios, candidates = now[0].ask(lane, stream.fold(-1), turn)
        returns = batch.returns(lane, Scenario.of(stream, scenarios), policy)
        return now[0].tell(lane, candidates, returns), now[1] & jnp.isfinite(returns).all()

    start = optimisers, jnp.ones(len(task.limit), bool)
    (optimisers, finite), iterations = spend(
        task, batch.by_turn(task, one_generation), start, share
    )
    return optimisers, finite, iterations
