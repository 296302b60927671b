"""Random search that shifts one block of a plan: a stretch of time, on some of the entries.

On dense rewards, noise on every entry at once drowns the signal, and a block does not. The next
generation also tries the sum of the shifts that gained, at several step sizes.

Each generation plays new scenarios, and tries to undo the last move. If that gains, the move was
chosen on noise, so candidates get more scenarios and become fewer.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.problem.hashing import Stream, below, unit_interval
from jaxupo.search.batch import Lane
from jaxupo.search.budget import Turn
from jaxupo.search.ranges import Ranges
from jaxupo.search.sequences import plans
from jaxupo.search.sequences.optimising import Generation
from jaxupo.search.task import Scenario

# The first candidates are the plan plus these multiples of `Blocks.directions`.
_STEPS = np.float32(
    [
        [0, 0, 0],
        [0, -1, 0],
        [1, 0, 0],
        [0.45, 0, 0],
        [0.2, 0, 0],
        [0.07, 0, 0],
        [0, 0, 1],
        [0.3, 0, 0.4],
    ]
)
_UNDO = 1
LEAST_BATCH = 2 * len(_STEPS)
_DECADES = 3  # that the sizes of shifts span, below the width. More polish finer, and more slowly.
_FORGIVEN = 1 / 4  # of a doubling of the scenarios, taken back for each move that holds
_MOMENTUM = 0.7  # more follows a narrow valley further, and turns more slowly


class Blocks(NamedTuple):
    """Each plan is float32[H, D].

    Attributes:
        average: Of the best plans so far, the later with more weight. It has less of their noise.
        directions: float32[3, H, D]: the sum of the shifts that gained, the last move, and a
            decaying sum of all moves.
        doublings: float32 scalar. A candidate plays 2 to the power of its floor scenarios.
        generations: float32 scalar, those in the average.
    """

    best: jax.Array
    average: jax.Array
    directions: jax.Array
    doublings: jax.Array
    generations: jax.Array

    @classmethod
    def init(
        cls, plan: jax.Array, rival: jax.Array, other: jax.Array, doublings: jax.Array
    ) -> "Blocks":
        """From `plan`. The first generation tries two more."""
        directions = jnp.stack([rival - plan, jnp.zeros_like(plan), other - plan])
        return cls(plan, plan, directions, doublings, jnp.zeros_like(doublings))

    def ask(self, lane: Lane, stream: Stream, turn: Turn) -> Generation:
        slots, ranges = jnp.arange(lane.shape.batch, dtype=jnp.int32), plans.ranges_of(lane)
        owners = slots >> self.doublings.astype(jnp.int32)
        stream = stream.fold(turn.number)
        streams = stream.fold(owners)
        stretch = _stretches(streams, len(self.best), lane.limit)
        shift = jnp.where(owners[None] < len(_STEPS), 0, _shifts(streams, ranges, self.best))
        steps = pick(
            jnp.asarray(np.pad(_STEPS, [(0, 1), (0, 0)])), jnp.minimum(owners, len(_STEPS))
        )
        drawn = self.best[..., None] + stretch[:, None] * shift[None]
        for direction, step in zip(self.directions, steps.T, strict=True):
            drawn += direction[..., None] * step[None, None]
        drawn = plans.within(ranges, drawn)
        numbers = slots - (owners << self.doublings.astype(jnp.int32))
        scenario = Scenario.of(stream.fold(-1), numbers)
        return Generation(plans.following(drawn), scenario, (drawn, owners))

    def tell(
        self, lane: Lane, candidates: tuple[jax.Array, jax.Array], returns: jax.Array
    ) -> "Blocks":
        drawn, owners = candidates
        count = 1 << self.doublings.astype(jnp.int32)
        gains = plans.gains(returns)
        gains -= pick(gains, jnp.arange(len(owners), dtype=jnp.int32) - owners * count)
        totals = jnp.zeros_like(gains).at[owners].add(gains)  # by candidate
        winner = totals.argmax().astype(jnp.int32)
        best = jnp.take(drawn, winner * count, axis=2, mode="clip")
        has_gained = (pick(totals, owners) > 0) & (owners >= len(_STEPS)) & (owners != winner)
        gained = (drawn - self.best[..., None]) @ has_gained.astype(drawn.dtype) / count
        move, generations = best - self.best, self.generations + 1
        momentum = move + jnp.where(self.generations > 0, _MOMENTUM * self.directions[2], 0)
        change = jnp.where(totals[_UNDO] > 0, 1, jnp.where(totals[_UNDO] < 0, -_FORGIVEN, 0))
        most = math.log2(len(owners) // LEAST_BATCH)
        return Blocks(
            best=best,
            average=self.average + 2 / (generations + 1) * (best - self.average),
            directions=jnp.stack([gained, move, momentum]),
            doublings=jnp.clip(self.doublings + change, 0, most + 1 - _FORGIVEN).astype(
                jnp.float32
            ),
            generations=generations,
        )


def _stretches(streams: Stream, steps: int, limit: jax.Array) -> jax.Array:
    """float32[H, T]: 1 on a stretch, more often an early and short one, and otherwise 0.

    A third are followed by as long a stretch of −1, which moves a mass and leaves it at rest.
    """
    start, length, kind = (unit_interval(streams.bits(at))[None] for at in (-3, -4, -5))
    span = jnp.maximum(limit, 1).astype(jnp.float32)
    start, length = jnp.floor(span * start**3), jnp.round(span**length)
    offset = np.arange(steps, dtype=np.float32)[:, None] - start
    back = jnp.where((kind < 1 / 3) & (offset < 2 * length), np.float32(-1), 0)
    return jnp.where(offset < 0, 0, jnp.where(offset < length, 1, back))


def _shifts(streams: Stream, ranges: Ranges, plan: jax.Array) -> jax.Array:
    """float32[D, T]: on one entry, or on several, alike or each its own way."""
    entries = np.arange(plan.shape[1], dtype=np.int32)[:, None]
    size, kind, share = (unit_interval(streams.bits(at))[None] for at in (-6, -7, -8))
    is_chosen = (entries == below(streams.bits(-9), len(entries))[None]) | (
        (kind < 1 / 2) & (unit_interval(streams.bits(2 * entries)) < share)
    )
    own = 2 * unit_interval(streams.bits(jnp.where(kind < 1 / 6, 1, 2 * entries + 1))) - 1
    shift = own * 10 ** (-_DECADES * size) * 2 * plans.widths(ranges, plan, streams)
    # A smaller shift of a whole number would mostly be rounded away.
    shift = jnp.where(ranges.is_whole[:, None], jnp.sign(shift) * jnp.ceil(jnp.abs(shift)), shift)
    return jnp.where(is_chosen, shift, 0)
