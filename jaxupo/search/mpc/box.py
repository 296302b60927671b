"""`mpc` in a space with real or whole numbers.

It keeps two sequences. The long one covers the look-ahead: the cross-entropy method looks for far
goals with it, and a search by blocks polishes it. The short one has feedback. Where rewards are
dense it is the better guide, since it has fewer numbers to fit and noise does not pile up along it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import pick, select
from jaxupo.decision.result import Result, Standing
from jaxupo.optimisers import real
from jaxupo.optimisers.blocks import Blocks
from jaxupo.optimisers.cem import Cem
from jaxupo.optimisers.feedback import Controller, Feedback, generation_size
from jaxupo.problem.domain import State
from jaxupo.search import optimising, race
from jaxupo.search.mpc.shape import ARMS, MpcLane, MpcShape
from jaxupo.search.mpc.warm_start import moved_on, policy_sequence, recalled
from jaxupo.search.optimising import features, optimise, room_of
from jaxupo.simulation import batch
from jaxupo.simulation.batch import Policy
from jaxupo.simulation.budget import Share
from jaxupo.simulation.rollout import steps_worth
from jaxupo.simulation.task import FIRST_STREAM, Scenario, Task

# Shares of the budget. They were set by hand, and tried on the 2023 competition's problems.
_RACING, _SHORT = 0.06, 0.5
_CEM = 0.45  # of the long sequence's share. More finds far goals sooner, and less polishes.
_SWING = 0.38  # of a timed budget, that goes to whichever sequence has decided of late
_BEHIND = -0.9  # the lead after four decisions in a row by the long sequence
_POLICY, _FAR, _POLISH, _NEAR, _RACE = range(FIRST_STREAM, FIRST_STREAM + 5)
# The race's sequences are the best long one, the averaged one, and the short one before the long
# one. The first three arms play them to the look-ahead, and the next two for the short sequence's
# steps. The last two play one and two thirds of those, in the first round alone.
_SEQUENCE_OF_ARM = np.array([0, 1, 2, 0, 2, 2, 2], np.int32)
_SPLICED, _START_OF_LONG, _WHOLE_SHORT, _THIRDS = 2, 3, 4, np.array([5, 6, 4])
_IS_LONG, _IS_SHORT = (np.isin(range(len(_SEQUENCE_OF_ARM)), arms) for arms in ([0, 1, 2], [3, 4]))


class _Kept(NamedTuple):
    """The sequences to start from.

    Attributes:
        doublings: As in `Blocks`.
        lead: float32, near 1 if the short sequence has decided of late, and near −1 if not.
    """

    long: jax.Array
    short: Controller
    doublings: jax.Array
    lead: jax.Array


class _Rivals(NamedTuple):
    """The race's sequences float32[3, H, D], and the feedback of the last."""

    sequences: jax.Array
    short: Controller


def nothing_kept(lane: MpcLane) -> _Kept:
    return _from_sequence(lane, jnp.tile(room_of(lane).ranges.default, (lane.shape.lookahead, 1)))


def search(task: Task[MpcShape]) -> tuple[Result, _Kept]:
    size, steps, (first, proposed) = task.shape.batch, task.shape.short, batch.in_each(task, _start)
    # A fixed budget keeps fixed shares, so that an accelerator knows the lengths of its loops.
    near = _SHORT + (0 if task.settings.seconds is None else _SWING * first.lead.mean())
    far = 1 - _RACING - near
    cem = optimise(task, _FAR, jax.vmap(Cem.init)(first.long), Share(size, _CEM * far, 0))
    blocks = jax.vmap(Blocks.init)(first.long, cem.optimiser.best, proposed, first.doublings)
    polished = optimise(task, _POLISH, blocks, Share(size, (1 - _CEM) * far, _CEM * far))
    long = polished.optimiser
    feedback = batch.in_each(task, _first_feedback, first.short, long.best)
    shorter = task._replace(
        shape=dataclasses.replace(task.shape, lookahead=steps), limit=jnp.minimum(task.limit, steps)
    )
    share = Share(generation_size(size), near, far)
    short = optimise(shorter, _NEAR, feedback, share, optimising.trajectories)
    spliced = long.best.at[:, :steps].set(short.optimiser.average)
    sequences = jnp.stack([long.best, long.average, spliced], axis=1)
    rivals = _Rivals(sequences, short.optimiser.controller)
    entered = jnp.tile(task.limit[:, None, None] > 0, (1, 1, len(_SEQUENCE_OF_ARM)))
    raced, more = race.run(task, _RACE, entered, 1 - _RACING, _play, rivals, _long_or_short)
    finite = cem.finite & polished.finite & short.finite
    iterations = cem.iterations + polished.iterations + short.iterations + more
    start = first._replace(doublings=long.doublings)
    return batch.in_each(task, _conclude, rivals, raced, start, finite, iterations)


def _from_sequence(lane: MpcLane, sequence: jax.Array) -> _Kept:
    short = Controller.without_feedback(sequence[: lane.shape.short], len(features(lane.roots(1))))
    return _Kept(sequence, short, jnp.float32(0), jnp.float32(0))


def _start(lane: MpcLane) -> tuple[_Kept, jax.Array]:
    """What to start from, and the rollout policy's sequence, or else the default."""
    proposed = policy_sequence(lane, lane.query.stream.fold(_POLICY), nothing_kept(lane).long)
    kept = recalled(lane, _from_sequence(lane, proposed))
    long, sequence, states = (moved_on(lane, each) for each in (kept.long, *kept.short[:2]))
    short = kept.short._replace(sequence=sequence, states=states)
    return kept._replace(long=long, short=short), proposed


def _first_feedback(lane: MpcLane, kept: Controller, long: jax.Array) -> Feedback:
    return Feedback.init(room_of(lane).ranges, kept, long)


def _limits(lane: MpcLane) -> jax.Array:
    """int32[7], the steps that each arm plays."""
    whole, short = lane.limit, jnp.minimum(lane.limit, lane.shape.short)
    return jnp.stack([whole, whole, whole, short, short, short // 3, 2 * short // 3])


def _play(lane: MpcLane, rivals: _Rivals, scenario: Scenario, arms: jax.Array) -> jax.Array:
    owners, steps = pick(jnp.asarray(_SEQUENCE_OF_ARM), arms), lane.shape.short
    shares = (jnp.arange(len(rivals.sequences))[:, None] == owners[None]).astype(jnp.float32)

    def act(stream: Any, state: State, notes: None, depth: jax.Array) -> jax.Array:
        correction = rivals.short.correction(features(state), jnp.minimum(depth, steps - 1))
        has_feedback = (owners == _SPLICED) & (depth < steps)
        planned = real.mixture(rivals.sequences, shares, depth)
        return computed_once(planned + jnp.where(has_feedback, correction, 0))

    returns = batch.returns(lane, scenario, Policy(act), pick(_limits(lane), arms))
    is_finite = jnp.isfinite(returns)
    lowest = returns.min(where=is_finite, initial=np.inf)  # if none is finite, that is reported
    return jnp.where(is_finite | ~_may_overflow(lane), returns, lowest - jnp.abs(lowest) - 1)


def _may_overflow(lane: MpcLane) -> jax.Array:
    """An open range is probed over many decades, so an overflow only rules out its candidate."""
    ranges = room_of(lane).ranges
    return jnp.isinf(ranges.high - ranges.low).any()


def _long_or_short(lane: MpcLane, rivals: _Rivals, first: race.Race) -> race.Race:
    """The short sequence decides if it is expected to earn more over the look-ahead.

    That expectation is the mean of two. In the hopeful one its rewards go on, at the lower rate of
    its last two thirds. In the wary one the long sequence follows it, though made for other states.
    """
    returns, limits = first.moments.mean, _limits(lane)
    worth = steps_worth(limits, lane.query.discount).astype(returns.dtype)
    rates = jnp.diff(returns[_THIRDS]) / jnp.maximum(jnp.diff(worth[_THIRDS]), 1e-30)
    later = (
        0 if lane.model.leaf_value is not None else rates.min() * (worth[0] - worth[_WHOLE_SHORT])
    )
    expected = (returns[_WHOLE_SHORT] + later + returns[_SPLICED]) / 2
    is_short = expected > returns[: _SPLICED + 1].max()
    return first._replace(is_active=first.is_active & jnp.where(is_short, _IS_SHORT, _IS_LONG))


def _conclude(
    lane: MpcLane,
    rivals: _Rivals,
    raced: race.Race,
    start: _Kept,
    finite: jax.Array,
    iterations: jax.Array,
) -> tuple[Result, _Kept]:
    returns = jnp.nan_to_num(raced.moments.mean[:ARMS])
    finite = raced.finite & (finite | _may_overflow(lane))
    finalists = raced.is_active[:ARMS]
    statistics = raced.keeping(raced.is_active).statistics(len(_SEQUENCE_OF_ARM))
    statistics = jax.tree.map(lambda leaf: leaf[:ARMS], statistics)
    winner = jnp.where(finalists, returns, -jnp.inf).argmax()
    arms = rivals.sequences[_SEQUENCE_OF_ARM[:ARMS]]
    long, short = pick(arms, jnp.where(winner <= _SPLICED, winner, 0)), rivals.short
    lead = (start.lead + jnp.where((winner == _SPLICED) | (winner == _WHOLE_SHORT), 1, -1)) / 2
    # A short sequence that stays behind the long one's start is given up, and begins anew from
    # that.
    is_behind = (returns[_START_OF_LONG] > returns[_WHOLE_SHORT]) & (lead < _BEHIND)
    anew = short._replace(sequence=long[: len(short.sequence)], gains=jnp.zeros_like(short.gains))
    short = select(is_behind, anew, short)
    result = Result(
        statistics=statistics,
        iterations=iterations,
        finite=finite,
        standing=Standing(finalists & (jnp.arange(ARMS) == winner)),
        menu=arms[:, 0],
        sequence=pick(arms, winner),
    )
    return result, _Kept(long, short, start.doublings, lead)
