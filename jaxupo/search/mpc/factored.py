"""`mpc` in a factored action space: one evolution of sequences, whose elites race as it goes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.decision.result import Result, Standing
from jaxupo.decision.statistics import RootStatistics
from jaxupo.optimisers.evolution import Evolution, elite_count
from jaxupo.search.mpc.shape import MpcLane, MpcShape
from jaxupo.search.mpc.warm_start import moved_on, policy_sequence, recalled
from jaxupo.search.optimising import Optimised, optimise, room_of
from jaxupo.simulation import batch
from jaxupo.simulation.budget import Share
from jaxupo.simulation.task import FIRST_STREAM, Task

_POLICY, _EVOLUTION = range(FIRST_STREAM, FIRST_STREAM + 2)


class _Kept(NamedTuple):
    """The arms' sequences float32[A, H, D], the best first, and the code that was played."""

    elites: jax.Array
    played: jax.Array


def nothing_kept(lane: MpcLane) -> _Kept:
    default = room_of(lane).ranges.default
    return _Kept(jnp.tile(default, (lane.shape.num_actions, lane.shape.lookahead, 1)), default)


def search(task: Task[MpcShape]) -> tuple[Result, _Kept]:
    first = batch.in_each(task, _start)
    last = optimise(task, _EVOLUTION, first, Share(task.shape.batch, 1, 0))
    return batch.in_each(task, _conclude, last)


def _start(lane: MpcLane) -> Evolution:
    """From the last decision's elites, its best one a step late, and a policy's or the default."""
    ranges = room_of(lane).ranges
    idle = jnp.tile(ranges.default, (lane.shape.lookahead, 1))
    proposed = policy_sequence(lane, lane.query.stream.fold(_POLICY), idle)
    fresh = _Kept(jnp.tile(proposed, (lane.shape.num_actions, 1, 1)), proposed[0])
    earlier, played = recalled(lane, fresh)
    kept = [moved_on(lane, each) for each in earlier]
    late = jnp.concatenate([played[None], kept[0][:-1]])
    elites = jnp.stack([*kept, late, proposed, idle, idle][: elite_count(lane.shape.batch)])
    return Evolution.init(elites, ranges, lane.dtype)


def _conclude(lane: MpcLane, optimised: Optimised[Evolution]) -> tuple[Result, _Kept]:
    """The arms are the elites that have been judged on new scenarios. The first has won."""
    count, last = lane.shape.num_actions, optimised.optimiser
    evidence, elites = jax.tree.map(lambda each: each[:count], (last.evidence, last.elites))
    visits = jnp.where(lane.limit > 0, evidence.visits, 0).astype(np.int32)
    values = jnp.where(visits > 0, last.value + evidence.mean(), 0)
    result = Result(
        statistics=RootStatistics(visits, values[:, None], evidence.variance()[:, None]),
        iterations=optimised.iterations,
        finite=optimised.finite,
        standing=Standing(jnp.arange(count) == 0),
        menu=elites[:, 0],
        sequence=elites[0],
    )
    return result, _Kept(elites, elites[0, 0])
