"""`mpc` as a search, and its form for listed actions."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.errors import JaxupoError
from jaxupo.optimisers import edits
from jaxupo.optimisers.optimising import optimise
from jaxupo.search import race
from jaxupo.search.mpc import factored, spaces
from jaxupo.search.mpc.shape import MpcLane, MpcShape, mpc_shape
from jaxupo.search.mpc.warm_start import MpcMemory, policy_sequence, recalled, remembered
from jaxupo.search.pooling import pooled
from jaxupo.settings import Settings
from jaxupo.simulation import batch
from jaxupo.simulation.batch import ANY, Policy
from jaxupo.simulation.budget import Share
from jaxupo.simulation.model import Model
from jaxupo.simulation.task import FIRST_STREAM, OTHER_MEMORY, Found, Query, Scenario, Search, Task

_EDITING = 0.6  # of the budget. More gives a better sequence, and less a less noisy race.
_POLICY, _EDITS, _RACE = range(FIRST_STREAM, FIRST_STREAM + 3)


def _run(shape: MpcShape, settings: Settings, model: Model, query: Query) -> Found:
    if not isinstance(query.memory, MpcMemory | None):
        raise JaxupoError(OTHER_MEMORY)
    in_space = factored.search if shape.is_factored else spaces.search
    search = in_space if shape.entries else _of_listed
    return batch.in_lanes(search, shape, settings, model, query)


MPC = Search(mpc_shape, _run, takes_spaces=True)


def _of_listed(task: Task[MpcShape]) -> Found:
    """Each root action is an arm, and the best sequence follows it."""
    size, best = task.shape.batch, batch.in_each(task, _first_edits)
    finite, iterations, spent = task.limit >= 0, jnp.zeros_like(task.limit), 0.0
    if size >= edits.LEAST_BATCH:
        share, spent = Share(edits.generation_size(size), _EDITING, 0), _EDITING
        best, finite, iterations = optimise(task, _EDITS, best, share)
    sequence, entered = best.elites[:, 0], batch.in_each(task, lambda lane: lane.playable()[None])
    raced, more = race.run(task, _RACE, entered, spent, _after_each_action, sequence)

    def conclude(
        lane: MpcLane, sequence: Any, raced: race.Race, finite: Any, *counts: Any
    ) -> Found:
        statistics, finite = raced.statistics(lane.shape.num_actions), finite & raced.finite
        earlier = lane.query.memory and lane.query.memory.pool
        pool, candidates = pooled(lane, earlier, statistics, counts[1])
        fields = {"iterations": sum(counts), "sequence": sequence}
        fields["memory"] = remembered(lane, (sequence,), (), pool, finite)
        return Found(pool.statistics(), (candidates,), fields, finite)

    return batch.in_each(task, conclude, sequence, raced, finite, iterations, more)


def _first_edits(lane: MpcLane) -> edits.Edits:
    unknown = jnp.full(lane.shape.lookahead, ANY, jnp.int32)
    proposed = policy_sequence(lane, lane.query.stream.fold(_POLICY), unknown)
    (kept,), _ = recalled(lane, (unknown,))
    return edits.Edits.init(kept, proposed, lane.shape.batch)


def _after_each_action(
    lane: MpcLane, sequence: jax.Array, scenario: Scenario, arms: jax.Array
) -> jax.Array:
    def act(stream: Any, state: Any, notes: None, depth: jax.Array) -> jax.Array:
        return jnp.where(depth == 0, arms, edits.action_at(sequence, depth))

    return batch.returns(lane, scenario, Policy(act))
