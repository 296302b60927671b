"""`mpc` in a factored action space: an evolution of sequences proposes the best of its elites."""

import jax
import jax.numpy as jnp

from jaxupo.decision.result import Result
from jaxupo.optimisers import real
from jaxupo.optimisers.evolution import Evolution, elite_count
from jaxupo.problem.domain import State
from jaxupo.search.mpc import tuning
from jaxupo.search.mpc.judge import judged
from jaxupo.search.mpc.shape import MpcLane, MpcShape
from jaxupo.search.mpc.warm_start import moved_on, policy_sequence, recalled
from jaxupo.search.optimising import optimise, room_of
from jaxupo.simulation import batch
from jaxupo.simulation.budget import Share
from jaxupo.simulation.task import FIRST_STREAM, Task

_POLICY, _EVOLUTION, _RACE = range(FIRST_STREAM, FIRST_STREAM + 3)


def nothing_kept(lane: MpcLane) -> jax.Array:
    """In place of the better half of the elites, float32[F / 2, H, D]."""
    idle, count = room_of(lane).ranges.idle, elite_count(lane.shape.batch) // 2
    return jnp.tile(idle, (count, lane.shape.lookahead, 1))


def search(task: Task[MpcShape]) -> tuple[Result, jax.Array]:
    first = batch.in_each(task, _start)
    last = optimise(task, _EVOLUTION, first, Share(task.shape.batch, 1 - tuning.RACING, 0))
    elites = last.optimiser.elites[:, : elite_count(task.shape.batch) // 2]
    return judged(task, _RACE, _propose, elites[:, 0], last), elites


def _start(lane: MpcLane) -> Evolution:
    """From the last decision's elites, a policy's sequence, and the default."""
    idles = nothing_kept(lane)
    proposed = policy_sequence(lane, lane.query.stream.fold(_POLICY), idles[0])
    earlier = recalled(lane, jnp.broadcast_to(proposed, idles.shape))
    kept = [moved_on(lane, each) for each in earlier]
    elites = jnp.stack([*kept, proposed, *idles[1:]])
    return Evolution.init(elites, room_of(lane).ranges, lane.dtype)


def _propose(
    lane: MpcLane, sequence: jax.Array, state: State, depth: jax.Array, numbers: jax.Array
) -> jax.Array:
    return real.at_depth(sequence[..., None], depth)
