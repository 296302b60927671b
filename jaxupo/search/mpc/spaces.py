"""`mpc` in an action space.

It keeps two plans. The long one covers the look-ahead: the cross-entropy method looks for far goals
with it, and a search by blocks polishes it. The short one covers the first fifth. Where rewards are
dense it is the better guide, since it has fewer numbers to fit and less noise piles up along it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.search import batch, race
from jaxupo.search.batch import Policy
from jaxupo.search.budget import Share
from jaxupo.search.mpc.shape import ARMS, MpcLane, MpcShape
from jaxupo.search.mpc.warm_start import last_sequences, policy_sequence, remembered
from jaxupo.search.pooling import pooled
from jaxupo.search.rollout import steps_worth
from jaxupo.search.sequences import plans
from jaxupo.search.sequences.blocks import Blocks
from jaxupo.search.sequences.cem import Cem
from jaxupo.search.sequences.optimising import optimise
from jaxupo.search.task import FIRST_STREAM, Found, Scenario, Task

# Shares of the budget, and the race has the rest. More for the first finds far goals sooner, and
# more for the others polishes. They were set by hand, and tried on the 2023 competition's problems.
_CEM, _LONG, _SHORT = 0.25, 0.33, 0.35
_POLICY, _FAR, _POLISH, _NEAR, _RACE = range(FIRST_STREAM, FIRST_STREAM + 5)
# The race's plans are the best and the averaged long one, and the same of the short one with the
# long one after it. The first three arms play to the look-ahead, and the next two the short plan's
# steps. The last two play one and two thirds of those, in the first round alone.
_PLAN_OF_ARM = np.array([0, 1, 3, 2, 3, 3, 3], np.int32)
_SPLICED, _WHOLE_SHORT, _THIRDS = 2, 4, np.array([5, 6, 4])
_IS_LONG, _IS_SHORT = (np.isin(range(len(_PLAN_OF_ARM)), arms) for arms in ([0, 1, 2], [3, 4]))


class _Start(NamedTuple):
    """The plans to start from. `proposed` is the rollout policy's, or else the default."""

    long: jax.Array
    short: jax.Array
    proposed: jax.Array
    doublings: jax.Array


def search(task: Task[MpcShape]) -> Found:
    size, steps, first = task.shape.batch, task.shape.short, batch.in_each(task, _start)
    cem = jax.vmap(Cem.init)(first.long)
    cem, *of_cem = optimise(task, _FAR, cem, Share(size, _CEM, 0))
    long = jax.vmap(Blocks.init)(first.long, cem.best, first.proposed, first.doublings[:, 0])
    long, *of_long = optimise(task, _POLISH, long, Share(size, _LONG, _CEM))
    prefixes = long.best[:, :steps], first.proposed[:, :steps]
    short = jax.vmap(Blocks.init)(first.short, *prefixes, first.doublings[:, 1])
    shorter = task._replace(
        shape=dataclasses.replace(task.shape, lookahead=steps), limit=jnp.minimum(task.limit, steps)
    )
    short, *of_short = optimise(shorter, _NEAR, short, Share(size, _SHORT, _CEM + _LONG))
    spliced = (long.best.at[:, :steps].set(plan) for plan in (short.best, short.average))
    rivals = jnp.stack([long.best, long.average, *spliced], axis=1)
    entered = jnp.broadcast_to(task.limit[:, None, None] > 0, (len(rivals), 1, len(_PLAN_OF_ARM)))
    raced, more = race.run(
        task, _RACE, entered, _CEM + _LONG + _SHORT, _play, rivals, _long_or_short
    )
    finite, iterations = of_cem[0] & of_long[0] & of_short[0], of_cem[1] + of_long[1] + of_short[1]
    doublings = jnp.stack([long.doublings, short.doublings], axis=1)
    return batch.in_each(task, _conclude, rivals, raced, doublings, finite, iterations + more)


def _start(lane: MpcLane) -> _Start:
    idle = jnp.tile(plans.ranges_of(lane).default, (lane.shape.lookahead, 1))
    proposed, memory = (
        policy_sequence(lane, lane.query.stream.fold(_POLICY), idle),
        lane.query.memory,
    )
    long, short = last_sequences(lane, (proposed, proposed[: lane.shape.short]))
    doublings = jnp.zeros(2, jnp.float32) if memory is None else memory.doublings
    return _Start(long, short, proposed, doublings)


def _limits(lane: MpcLane) -> jax.Array:
    """int32[7], the steps that each arm plays."""
    whole, short = lane.limit, jnp.minimum(lane.limit, lane.shape.short)
    return jnp.stack([whole, whole, whole, short, short, short // 3, 2 * short // 3])


def _play(lane: MpcLane, rivals: jax.Array, scenario: Scenario, arms: jax.Array) -> jax.Array:
    owners = pick(jnp.asarray(_PLAN_OF_ARM), arms)
    shares = (jnp.arange(len(rivals))[:, None] == owners[None]).astype(jnp.float32)
    policy = Policy(lambda stream, state, notes, depth: plans.mixture(rivals, shares, depth))
    return batch.returns(lane, scenario, policy, pick(_limits(lane), arms))


def _long_or_short(lane: MpcLane, rivals: jax.Array, first: race.Race) -> race.Race:
    """The short plan decides if it is expected to earn more than the long one, over the look-ahead.

    That expectation is the mean of two. In the hopeful one its rewards go on, at the lower rate of
    its last two thirds. In the wary one the long plan follows it, though made for other states.
    """
    returns, limits = first.moments.mean, _limits(lane)
    worth = steps_worth(limits, lane.query.discount).astype(returns.dtype)
    rates = jnp.diff(returns[_THIRDS]) / jnp.maximum(jnp.diff(worth[_THIRDS]), 1e-30)
    later = (
        0 if lane.model.leaf_value is not None else rates.min() * (worth[0] - worth[_WHOLE_SHORT])
    )
    is_short = (returns[_WHOLE_SHORT] + later + returns[_SPLICED]) / 2 > returns[
        : _SPLICED + 1
    ].max()
    return first.keeping(jnp.where(is_short, _IS_SHORT, _IS_LONG))


def _conclude(
    lane: MpcLane, rivals: jax.Array, raced: race.Race, doublings: Any, finite: Any, iterations: Any
) -> Found:
    # An open range is probed over many decades, so an overflow there only rules out a candidate.
    ranges = plans.ranges_of(lane)
    finite = raced.finite & (finite | jnp.isinf(ranges.high - ranges.low).any())
    statistics = jax.tree.map(lambda leaf: leaf[:ARMS], raced.statistics(len(_PLAN_OF_ARM)))
    pool, finalists = pooled(lane, None, statistics, iterations)
    winner = jnp.where(finalists, jnp.nan_to_num(raced.moments.mean[:ARMS]), -jnp.inf).argmax()
    arms, is_long = rivals[_PLAN_OF_ARM[:ARMS]], winner <= _SPLICED
    long = pick(arms, jnp.where(is_long, winner, 0))
    short = pick(arms, jnp.where(is_long, _WHOLE_SHORT, winner))
    fields = {"iterations": iterations, "menu": arms[:, 0], "sequence": pick(arms, winner)}
    fields["memory"] = remembered(lane, (long, short[: lane.shape.short]), doublings, pool, finite)
    return Found(statistics, (finalists & (jnp.arange(ARMS) == winner),), fields, finite)
