"""Running an optimiser of sequences on its share of a budget: where it meets the problem."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.kernels import in_one_kernel
from jaxupo.optimisers.interface import Generation, Optimiser, Room, Trajectories
from jaxupo.problem.domain import State
from jaxupo.simulation import batch, leaves, rollout
from jaxupo.simulation.batch import Lane, Policy
from jaxupo.simulation.budget import Share, Turn, spend
from jaxupo.simulation.task import Scenario, Task

# Gains on more numbers than this cost more than the step, and a batch is too small to fit them.
_MOST_FEATURES = 64

Some = TypeVar("Some", bound=Optimiser)


class Optimised(NamedTuple, Generic[Some]):
    """Each lane's optimiser afterwards, whether all its returns were finite, and its iterations."""

    optimiser: Some
    finite: jax.Array
    iterations: jax.Array


def room_of(lane: Lane) -> Room:
    ranges = lane.model.ranges
    codes = lane.shape.num_actions if ranges is None else ranges(lane.query.state)
    return Room(lane.shape.batch, lane.limit, codes)


def returns(lane: Lane, generation: Generation) -> jax.Array:
    """float[T]"""
    policy = Policy(lambda stream, state, notes, depth: generation.act(depth, None))
    return batch.returns(lane, Scenario.of(generation.stream, generation.scenarios), policy)


def trajectories(lane: Lane, generation: Generation) -> Trajectories:
    count, discount = len(generation.scenarios), lane.query.discount
    scenario = Scenario.of(generation.stream, generation.scenarios)
    simulator = lane.simulator(count)._replace(
        act=lambda stream, state, depth: generation.act(depth, features(state))
    )

    def record(step: rollout.Step) -> tuple[jax.Array, jax.Array]:
        return features(step.state), step.reward

    played, (states, rewards) = in_one_kernel(
        lambda: rollout.play_recorded(simulator, scenario, lane.roots(count), record)
    )
    depths = jnp.arange(len(rewards), dtype=jnp.int32)[:, None]
    if discount is not None:
        rewards *= (discount**depths).astype(rewards.dtype)
    rewards += jnp.where(depths == lane.limit - 1, leaves.beyond(simulator, played), 0)
    return Trajectories(jnp.broadcast_to(states, (*states.shape[:2], count)), rewards)


def optimise(
    task: Task,
    index: int,
    optimisers: Some,
    share: Share,
    play: Callable[[Lane, Generation], jax.Array | Trajectories] = returns,
) -> Optimised[Some]:
    """The lanes come first.

    Args:
        index: Of the query's stream that it draws from.
        share: With the trajectories of one generation as its cost.
        play: Gives what `tell` is told.
    """

    def one_generation(lane: Lane, turn: Turn, now: tuple[Some, jax.Array]) -> Any:
        room = room_of(lane)
        generation = now[0].ask(room, lane.query.stream.fold(index), turn.number)
        played = play(lane, generation)
        is_finite = jnp.stack([jnp.isfinite(each).all() for each in jax.tree.leaves(played)]).all()
        return now[0].tell(room, generation.candidates, played), now[1] & is_finite

    start = optimisers, jnp.ones(len(task.limit), bool)
    (optimisers, finite), iterations = spend(
        task, batch.by_turn(task, one_generation), start, share
    )
    return Optimised(optimisers, finite, iterations)


def features(states: State) -> jax.Array:
    """float32[S, T]: the floats and signed integers of T states, or none if they are too many.

    Unsigned words are never read, which keeps hidden state from the feedback.
    """
    arrays = jax.tree.leaves(states)
    count = arrays[0].shape[-1] if arrays else 1
    numbers = [leaf.reshape(-1, count) for leaf in arrays if _is_number(leaf)]
    if not 0 < sum(map(len, numbers)) <= _MOST_FEATURES:
        return jnp.zeros((0, count), jnp.float32)
    rows = jnp.concatenate([each.astype(jnp.float32) for each in numbers])
    return jnp.where(jnp.isfinite(rows), rows, 0)


def _is_number(leaf: jax.Array) -> bool:
    kinds = jnp.floating, jnp.signedinteger
    return math.prod(leaf.shape) > 0 and any(jax.dtypes.issubdtype(leaf.dtype, x) for x in kinds)
