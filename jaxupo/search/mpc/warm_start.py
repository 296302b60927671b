"""The sequences that a decision starts from: the last decision's, and a rollout policy's."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.errors import JaxupoError
from jaxupo.problem.exporting import exportable
from jaxupo.problem.hashing import Stream
from jaxupo.search.mpc.shape import MpcLane
from jaxupo.search.pooling import Pool
from jaxupo.simulation.task import OTHER_MEMORY


@exportable("MpcMemory")
class MpcMemory(NamedTuple):
    """What `mpc` leaves. Its fields are internal, and all zeros make an empty one.

    Attributes:
        sequences: Arrays with a row for each step to come.
        learned: What the optimisers found out that holds in all steps.
    """

    sequences: tuple[jax.Array, ...]
    learned: tuple[jax.Array, ...]
    pool: Pool


def recalled(lane: MpcLane, sequences: Any, learned: Any = ()) -> tuple[Any, Any]:
    """The remembered ones in place of these, moved on by a step unless the decision is the same."""
    if (memory := lane.query.memory) is None:
        return sequences, learned
    shapes = (jax.tree.map(jnp.shape, each) for each in (memory[:2], (sequences, learned)))
    if operator.ne(*shapes) or memory.pool.visits.shape != (lane.shape.num_actions,):
        raise JaxupoError(OTHER_MEMORY)
    pool, kept = memory.pool, memory.sequences
    moved_on = tuple(jnp.concatenate([each[1:], each[-1:]]) for each in kept)
    is_this_episode = (pool.iterations > 0) & (lane.query.steps_left <= pool.steps_left)
    found = select(pool.is_for(lane), kept, moved_on), memory.learned
    return select(is_this_episode, found, (sequences, learned))


def policy_sequence(lane: MpcLane, stream: Stream, otherwise: jax.Array) -> jax.Array:
    """What the rollout policy does in one scenario, if there is one."""
    model = lane.model

    def one_step(now: tuple[Any, jax.Array], inputs: tuple[jax.Array, jax.Array]) -> Any:
        assert model.policy is not None
        (state, is_over), (depth, usual) = now, inputs
        action = model.policy(stream.fold(2 * depth), state)
        successor, _, done = model.step(stream.fold(2 * depth + 1), state, action)
        is_over |= depth >= lane.limit
        after = select(is_over, state, successor), is_over if done is None else is_over | done
        return after, jnp.where(is_over, usual, action)

    if model.policy is None:
        return otherwise
    depths = jnp.arange(len(otherwise), dtype=jnp.int32)
    return loops.scan(one_step, (lane.query.state, lane.limit <= 0), (depths, otherwise))[1]


def remembered(
    lane: MpcLane, sequences: tuple[jax.Array, ...], learned: Any, pool: Pool, finite: jax.Array
) -> MpcMemory | None:
    """What rests on a NaN must not reach the next decision."""
    memory = MpcMemory(sequences, learned, pool)
    kept = select(finite, memory, jax.tree.map(jnp.zeros_like, memory))
    return kept if lane.settings.memory else None
