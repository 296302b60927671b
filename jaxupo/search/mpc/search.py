"""`mpc` from start to end, for listed actions and for a space."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.decision.statistics import RootStatistics
from jaxupo.errors import JaxupoError
from jaxupo.search import batch, race
from jaxupo.search.batch import ANY, Policy
from jaxupo.search.budget import Share
from jaxupo.search.model import Model
from jaxupo.search.mpc.shape import ARMS, MpcLane, MpcShape, mpc_shape
from jaxupo.search.mpc.warm_start import MpcMemory, last_sequence, policy_sequence, remembered
from jaxupo.search.pooling import pooled
from jaxupo.search.sequences import edits, plans
from jaxupo.search.sequences.blocks import Blocks
from jaxupo.search.sequences.cem import Cem
from jaxupo.search.sequences.optimising import optimise
from jaxupo.search.task import FIRST_STREAM, OTHER_MEMORY, Found, Query, Scenario, Search, Task
from jaxupo.settings import Settings

# Shares of the budget. The race has the rest: more of it where it compares every listed action.
_EDITING = 0.6
# More for the first finds far goals sooner, and more for the second polishes dense rewards.
_CEM, _BLOCKS = 0.3, 0.62
_POLICY, _FIRST, _SECOND, _RACE = range(FIRST_STREAM, FIRST_STREAM + 4)


def _run(shape: MpcShape, settings: Settings, model: Model, query: Query) -> Found:
    memory = query.memory
    wanted = (shape.lookahead, shape.entries)[: 1 + bool(shape.entries)], (shape.num_actions,)
    if memory is not None and not (
        isinstance(memory, MpcMemory)
        and (memory.sequence.shape, memory.pool.visits.shape) == wanted
    ):
        raise JaxupoError(OTHER_MEMORY)
    return batch.in_lanes(_in_space if shape.entries else _of_listed, shape, settings, model, query)


MPC = Search(mpc_shape, _run, takes_spaces=True)


def _of_listed(task: Task[MpcShape]) -> Found:
    """Each root action is an arm, and the best sequence follows it."""
    size, best = task.shape.batch, batch.in_each(task, _first_edits)
    finite, iterations, spent = task.limit >= 0, jnp.zeros_like(task.limit), 0.0
    if size >= edits.LEAST_BATCH:
        share, spent = Share(edits.generation_size(size), _EDITING, 0), _EDITING
        best, finite, iterations = optimise(task, _FIRST, best, share)
    sequence, entered = best.elites[:, 0], batch.in_each(task, lambda lane: lane.playable()[None])
    raced, more = race.run(task, _RACE, entered, spent, _after_each_action, sequence)

    def conclude(
        lane: MpcLane, sequence: Any, raced: race.Race, finite: Any, *counts: Any
    ) -> Found:
        statistics, finite = raced.statistics(lane.shape.num_actions), finite & raced.finite
        earlier = lane.query.memory and lane.query.memory.pool
        pool, candidates = pooled(lane, earlier, statistics, counts[1])
        fields = {"iterations": sum(counts), "sequence": sequence}
        fields["memory"] = remembered(lane, sequence, 0, pool, finite)
        return Found(pool.statistics(), (candidates,), fields, finite)

    return batch.in_each(task, conclude, sequence, raced, finite, iterations, more)


def _first_edits(lane: MpcLane) -> edits.Edits:
    unknown = jnp.full(lane.shape.lookahead, ANY, jnp.int32)
    proposed = policy_sequence(lane, lane.query.stream.fold(_POLICY), unknown)
    return edits.Edits.init(last_sequence(lane, unknown), proposed, lane.shape.batch)


def _after_each_action(
    lane: MpcLane, sequence: jax.Array, scenario: Scenario, arms: jax.Array
) -> jax.Array:
    def act(stream: Any, state: Any, notes: None, depth: jax.Array) -> jax.Array:
        return jnp.where(depth == 0, arms, edits.action_at(sequence, depth))

    return batch.returns(lane, scenario, Policy(act))


def _in_space(task: Task[MpcShape]) -> Found:
    """The cross-entropy method looks far, a search by blocks polishes, and four plans race."""
    size, (first, proposed, doublings) = task.shape.batch, batch.in_each(task, _first_plans)
    far, finite, iterations = optimise(
        task, _FIRST, jax.vmap(Cem.init)(first), Share(size, _CEM, 0)
    )
    start = jax.vmap(Blocks.init)(first, far.best, proposed, doublings)
    near, also_finite, more = optimise(task, _SECOND, start, Share(size, _BLOCKS, _CEM))
    arms = jnp.stack([near.best, near.average, far.best, first], axis=-1)
    entered = jnp.broadcast_to(task.limit[:, None, None] > 0, (len(arms), 1, ARMS))
    raced, last = race.run(task, _RACE, entered, _CEM + _BLOCKS, _each_plan, arms)
    outcome = near.doublings, finite & also_finite & raced.finite, iterations + more + last
    return batch.in_each(task, _best_plan, arms, raced, *outcome)


def _first_plans(lane: MpcLane) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The plan to start from, the rollout policy's or else the default, and `Blocks.doublings`."""
    idle = jnp.tile(plans.ranges_of(lane).default, (lane.shape.lookahead, 1))
    proposed, memory = (
        policy_sequence(lane, lane.query.stream.fold(_POLICY), idle),
        lane.query.memory,
    )
    doublings = jnp.float32(0) if memory is None else memory.doublings
    return last_sequence(lane, proposed), proposed, doublings


def _each_plan(lane: MpcLane, rivals: jax.Array, scenario: Scenario, arms: jax.Array) -> jax.Array:
    policy = plans.following(jnp.take(rivals, arms, axis=2, mode="clip"))
    return batch.returns(lane, scenario, policy)


def _best_plan(
    lane: MpcLane, arms: jax.Array, raced: race.Race, doublings: Any, finite: Any, iterations: Any
) -> Found:
    statistics: RootStatistics = raced.statistics(ARMS)
    pool, finalists = pooled(lane, None, statistics, iterations)
    winner = jnp.where(finalists, jnp.nan_to_num(raced.moments.mean), -jnp.inf).argmax()
    sequence = pick(jnp.moveaxis(arms, 2, 0), winner)
    fields = {"iterations": iterations, "menu": arms[0].T, "sequence": sequence}
    fields["memory"] = remembered(lane, sequence, doublings, pool, finite)
    return Found(statistics, (finalists & (jnp.arange(ARMS) == winner),), fields, finite)
