"""`mpc` in a factored action space: one evolution of sequences, whose elites race as it goes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.decision.statistics import RootStatistics
from jaxupo.optimisers import real
from jaxupo.optimisers.evolution import Evolution, elite_count
from jaxupo.optimisers.optimising import optimise
from jaxupo.search.mpc.shape import MpcLane, MpcShape
from jaxupo.search.mpc.warm_start import policy_sequence, recalled, remembered
from jaxupo.search.pooling import pooled
from jaxupo.simulation import batch
from jaxupo.simulation.budget import Share
from jaxupo.simulation.task import FIRST_STREAM, Found, Task

_POLICY, _EVOLUTION = range(FIRST_STREAM, FIRST_STREAM + 2)


def search(task: Task[MpcShape]) -> Found:
    first = batch.in_each(task, _start)
    last, finite, iterations = optimise(task, _EVOLUTION, first, Share(task.shape.batch, 1, 0))
    return batch.in_each(task, _conclude, last, finite, iterations)


def _start(lane: MpcLane) -> Evolution:
    """From the last decision's elites, its best one a step late, and a policy's or the default."""
    ranges = real.ranges_of(lane)
    idle = jnp.tile(ranges.default, (lane.shape.lookahead, 1))
    proposed = policy_sequence(lane, lane.query.stream.fold(_POLICY), idle)
    count, usual = elite_count(lane.shape.batch), (proposed,) * lane.shape.num_actions
    kept, (played,) = recalled(lane, usual, (proposed[0],))
    late = jnp.concatenate([played[None], kept[0][:-1]])
    elites = jnp.stack([*kept, late, proposed, idle, idle][:count])
    return Evolution.init(elites, ranges.is_allowed, lane.dtype)


def _conclude(lane: MpcLane, last: Evolution, finite: Any, iterations: Any) -> Found:
    """The arms are the elites that have been judged on new scenarios. The first is chosen."""
    count = lane.shape.num_actions
    evidence, elites = jax.tree.map(lambda each: each[:count], (last.evidence, last.elites))
    visits = jnp.where(lane.limit > 0, evidence.visits, 0).astype(np.int32)
    values = jnp.where(visits > 0, last.value + evidence.mean(), 0)
    statistics = RootStatistics(visits, values[:, None], evidence.variance()[:, None])
    pool, _ = pooled(lane, None, statistics, iterations)
    fields = {"iterations": iterations, "menu": elites[:, 0], "sequence": elites[0]}
    fields["memory"] = remembered(lane, tuple(elites), (elites[0, 0],), pool, finite)
    return Found(statistics, (jnp.arange(count) == 0,), fields, finite)
