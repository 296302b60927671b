"""`mpc` in a space with real or whole numbers.

It keeps two sequences. The long one covers the look-ahead: the cross-entropy method looks for far
goals with it, and a search by blocks polishes it. The short one has feedback. Where rewards are
dense it is the better guide, since it has fewer numbers to fit and noise does not pile up along it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import select
from jaxupo.decision.result import Result, Standing
from jaxupo.optimisers import real
from jaxupo.optimisers.blocks import Blocks
from jaxupo.optimisers.cem import Cem
from jaxupo.optimisers.feedback import Controller, Feedback, generation_size
from jaxupo.problem.domain import State
from jaxupo.search import optimising
from jaxupo.search.mpc import tuning
from jaxupo.search.mpc.judge import judged
from jaxupo.search.mpc.shape import MpcLane, MpcShape
from jaxupo.search.mpc.warm_start import moved_on, policy_sequence, recalled
from jaxupo.search.optimising import features, optimise, room_of
from jaxupo.simulation import batch
from jaxupo.simulation.budget import Share
from jaxupo.simulation.task import FIRST_STREAM, Task

_POLICY, _FAR, _POLISH, _NEAR, _RACE = range(FIRST_STREAM, FIRST_STREAM + 5)
# The proposals. The short sequence ends with no care for what follows, so only its first half is
# played. Then the long one takes over, or the feedback holds the state that was reached.
_BEST, _AVERAGE, _SPLICED, _HELD = range(4)


class _Kept(NamedTuple):
    """The sequences to start from.

    Attributes:
        doublings: As in `Blocks`.
        behind: int32, the decisions in a row that the short sequence has lost.
    """

    long: jax.Array
    short: Controller
    doublings: jax.Array
    behind: jax.Array


class _Proposals(NamedTuple):
    """The best and the averaged long sequence, float32[2, H, D], and the short one."""

    long: jax.Array
    short: Controller


def nothing_kept(lane: MpcLane) -> _Kept:
    return _from_sequence(lane, jnp.tile(room_of(lane).ranges.idle, (lane.shape.lookahead, 1)))


def search(task: Task[MpcShape]) -> tuple[Result, _Kept]:
    shape, (first, proposed) = task.shape, batch.in_each(task, _start)
    cem = optimise(task, _FAR, jax.vmap(Cem.init)(first.long), Share(shape.batch, tuning.CEM, 0))
    blocks = jax.vmap(Blocks.init)(first.long, cem.optimiser.best, proposed, first.doublings)
    polished = optimise(task, _POLISH, blocks, Share(shape.batch, tuning.BLOCKS, tuning.CEM))
    long, spent = polished.optimiser, tuning.CEM + tuning.BLOCKS
    feedback = batch.in_each(task, _first_feedback, first.short, long.best)
    shorter = task._replace(
        shape=dataclasses.replace(shape, lookahead=shape.short),
        limit=jnp.minimum(task.limit, shape.short),
    )
    cost = round(generation_size(shape.batch) * shape.short / shape.lookahead)
    share = Share(cost, 1 - tuning.RACING - spent, spent)
    short = optimise(shorter, _NEAR, feedback, share, optimising.trajectories)
    controller = short.optimiser.controller
    averaged = controller._replace(sequence=short.optimiser.average)
    proposals = _Proposals(jnp.stack([long.best, long.average], axis=1), averaged)
    result = judged(task, _RACE, _propose, proposals, cem, polished, short)
    kept = _Kept(long.best, controller, long.doublings, first.behind)
    return result, batch.in_each(task, _keep, kept, proposals, result.standing)


def _from_sequence(lane: MpcLane, sequence: jax.Array) -> _Kept:
    short = Controller.without_feedback(sequence[: lane.shape.short], len(features(lane.roots(1))))
    return _Kept(sequence, short, jnp.float32(0), jnp.int32(0))


def _start(lane: MpcLane) -> tuple[_Kept, jax.Array]:
    """What to start from, and the rollout policy's sequence, or else the default."""
    proposed = policy_sequence(lane, lane.query.stream.fold(_POLICY), nothing_kept(lane).long)
    kept = recalled(lane, _from_sequence(lane, proposed))
    long, sequence, states = (moved_on(lane, each) for each in (kept.long, *kept.short[:2]))
    short = kept.short._replace(sequence=sequence, states=states)
    return kept._replace(long=long, short=short), proposed


def _first_feedback(lane: MpcLane, kept: Controller, long: jax.Array) -> Feedback:
    return Feedback.init(room_of(lane).ranges, kept, long)


def _short_steps(lane: MpcLane) -> jax.Array:
    """That the race plays of the short sequence: all, if it reaches the look-ahead."""
    steps = lane.shape.short
    return jnp.where(lane.limit <= steps, steps, (steps + 1) // 2)


def _propose(
    lane: MpcLane, proposals: _Proposals, state: State, depth: jax.Array, numbers: jax.Array
) -> jax.Array:
    steps, short = _short_steps(lane), proposals.short
    held = jnp.minimum(depth, steps)
    near = real.at_depth(short.sequence[..., None], held) + short.correction(features(state), held)
    best, average = (real.at_depth(each[..., None], depth) for each in proposals.long)
    is_near = (numbers == _HELD) | (numbers == _SPLICED) & (depth < steps)
    return jnp.where(is_near[None], near, jnp.where((numbers == _AVERAGE)[None], average, best))


def _keep(lane: MpcLane, kept: _Kept, proposals: _Proposals, standing: Standing) -> _Kept:
    """The long sequence is the one that won, if that is one."""
    has_won, (best, average) = standing.finalists[1:], proposals.long
    start = best.at[: lane.shape.short].set(proposals.short.sequence)
    is_spliced = has_won[_SPLICED] & (jnp.arange(len(best)) < _short_steps(lane))
    long = jnp.where(is_spliced[:, None], start, jnp.where(has_won[_AVERAGE], average, best))
    behind = jnp.where(has_won[_BEST] | has_won[_AVERAGE], kept.behind + 1, 0)
    anew = kept.short._replace(
        sequence=long[: lane.shape.short], gains=jnp.zeros_like(kept.short.gains)
    )
    short = select(behind >= tuning.PATIENCE, anew, kept.short)
    return _Kept(long, short, kept.doublings, behind % tuning.PATIENCE)
