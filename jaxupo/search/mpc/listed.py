"""`mpc` on listed actions: each root action is an arm, and the best sequence follows it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.actions.listed import ANY
from jaxupo.decision.result import Result, Standing
from jaxupo.optimisers import edits
from jaxupo.search import race
from jaxupo.search.mpc.shape import MpcLane, MpcShape
from jaxupo.search.mpc.warm_start import moved_on, policy_sequence, recalled
from jaxupo.search.optimising import Optimised, optimise
from jaxupo.search.pooling import Pool, pooled
from jaxupo.simulation import batch
from jaxupo.simulation.batch import Policy
from jaxupo.simulation.budget import Share
from jaxupo.simulation.task import FIRST_STREAM, Scenario, Task

_EDITING = 0.6  # of the budget. More gives a better sequence, and less a less noisy race.
_POLICY, _EDITS, _RACE = range(FIRST_STREAM, FIRST_STREAM + 3)


class _Kept(NamedTuple):
    sequence: jax.Array
    pool: Pool


def nothing_kept(lane: MpcLane) -> _Kept:
    return _Kept(jnp.full(lane.shape.lookahead, ANY, jnp.int32), Pool.empty(lane))


def search(task: Task[MpcShape]) -> tuple[Result, _Kept]:
    size, first, spent = task.shape.batch, batch.in_each(task, _first_edits), 0.0
    best = Optimised(first, task.limit >= 0, jnp.zeros_like(task.limit))
    if size >= edits.LEAST_BATCH:
        share, spent = Share(edits.generation_size(size), _EDITING, 0), _EDITING
        best = optimise(task, _EDITS, first, share)
    entered = batch.in_each(task, lambda lane: lane.playable()[None])
    raced = race.run(task, _RACE, entered, spent, _after_each_action, best.optimiser.elites[:, 0])
    return batch.in_each(task, _conclude, best, *raced)


def _first_edits(lane: MpcLane) -> edits.Edits:
    fresh = nothing_kept(lane)
    proposed = policy_sequence(lane, lane.query.stream.fold(_POLICY), fresh.sequence)
    kept = recalled(lane, fresh, lambda kept: kept._replace(sequence=moved_on(kept.sequence)))
    return edits.Edits.init(kept.sequence, proposed, lane.shape.batch)


def _after_each_action(
    lane: MpcLane, sequence: jax.Array, scenario: Scenario, arms: jax.Array
) -> jax.Array:
    def act(stream: Any, state: Any, notes: None, depth: jax.Array) -> jax.Array:
        return jnp.where(depth == 0, arms, edits.action_at(sequence, depth))

    return batch.returns(lane, scenario, Policy(act))


def _conclude(
    lane: MpcLane, best: Optimised[edits.Edits], raced: race.Race, iterations: jax.Array
) -> tuple[Result, _Kept]:
    pool, finalists = pooled(lane, raced.statistics(lane.shape.num_actions), iterations)
    result = Result(
        statistics=pool.statistics(),
        iterations=best.iterations + iterations,
        finite=best.finite & raced.finite,
        standing=Standing(finalists),
        sequence=best.optimiser.elites[0],
    )
    return result, _Kept(best.optimiser.elites[0], pool)
