"""Random search that shifts one block of a sequence: a stretch of time, on some of the entries.

On dense rewards, noise on every entry at once drowns the signal, and a block does not. Each shift
is played in both directions. The next generation tries the sum of those that gained at several step
sizes, on new scenarios, and keeps the best trial.

One trial undoes the last move. If that gains, the move was chosen on noise. Trials then get more
scenarios, and the shifts become fewer.

An entry that does nothing drifts along with those that gain, and its shifts grow with its size. So
where no narrow bound holds it, two trajectories clip it, and a clip that changes nothing is kept.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions.ranges import WIDE, Ranges
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.compiler.lanes.scatters import tallied
from jaxupo.optimisers import real, tuning
from jaxupo.optimisers.interface import Generation, Room
from jaxupo.problem.hashing import Stream, below, unit_interval

# Each trial is the sequence plus these multiples of `Blocks.directions`.
_TABLE = np.array(
    [[0, 0, 0], [0, -1, 0], [1, 0, 0], [3, 0, 0], [1 / 3, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1]],
    np.float32,
)
_TRIALS = len(_TABLE)
_STAY, _UNDO, _CENTRE = range(3)  # the shifts are tried around the last, which most often wins
LEAST_BATCH = 2 * _TRIALS


class _Candidates(NamedTuple):
    """A generation: the trials float32[8, H, D], and the blocks as [H, T] times [D, T].

    Attributes:
        caps: float32[D, T], how far from the default each trajectory may go.
    """

    trials: jax.Array
    stretches: jax.Array
    shifts: jax.Array
    caps: jax.Array


class Blocks(NamedTuple):
    """Each sequence is float32[H, D], and the last two fields are float32 scalars.

    Attributes:
        average: Of the best sequences so far, the later with more weight. It has less of their
            noise.
        directions: float32[3, H, D]: the sum of the shifts that gained, the last move, and the best
            single shift.
        doublings: A trial plays 2 to the power of its floor scenarios.
    """

    best: jax.Array
    average: jax.Array
    directions: jax.Array
    doublings: jax.Array
    generations: jax.Array

    @classmethod
    def init(
        cls, sequence: jax.Array, rival: jax.Array, other: jax.Array, doublings: jax.Array
    ) -> "Blocks":
        """From `sequence`. The first generation tries two more."""
        none, zero = jnp.zeros_like(sequence), jnp.zeros_like(doublings)
        directions = jnp.stack([none, other - sequence, rival - sequence])
        return cls(sequence, sequence, directions, doublings, zero)

    def ask(self, room: Room, stream: Stream, number: jax.Array) -> Generation:
        slots, ranges = jnp.arange(room.batch, dtype=jnp.int32), room.ranges
        (owners, numbers), stream = self._seats(slots), stream.fold(number)
        streams = Stream(*map(computed_once, stream.fold(slots >> 1)))
        caps = _caps(stream.fold(-2), ranges, self.best, slots)
        is_plain = (owners < _TRIALS) | (caps < np.inf).any(axis=0)
        signs = jnp.where(is_plain, 0, 1 - 2 * (slots & 1)).astype(jnp.float32)
        shifts = signs[None] * _shifts(streams, ranges, self.best)
        stretches = _stretches(streams, len(self.best), room.steps)
        trials = self.best[None] + jnp.tensordot(_TABLE, self.directions, 1)
        trials = jax.vmap(real.within, (None, 0))(ranges, trials)
        own = jnp.where(owners < _TRIALS, owners, _CENTRE)
        shares = (jnp.arange(_TRIALS)[:, None] == own[None]).astype(jnp.float32)
        lowest, highest = ranges.default[:, None] - caps, ranges.default[:, None] + caps

        def act(depth: jax.Array, features: None) -> jax.Array:
            block = real.at_depth(stretches, depth)[None] * shifts
            return jnp.clip(real.mixture(trials, shares, depth) + block, lowest, highest)

        candidates = _Candidates(trials, stretches, shifts, caps)
        return Generation(act, stream.fold(-1), numbers, candidates)

    def tell(self, room: Room, candidates: _Candidates, returns: jax.Array) -> "Blocks":
        owners, numbers = self._seats(jnp.arange(len(returns), dtype=jnp.int32))
        (trials, stretches, shifts, caps), gains = candidates, real.gains(returns)
        count = 1 << self.doublings.astype(jnp.int32)
        is_shift = (owners >= _TRIALS) & (caps == np.inf).all(axis=0)
        gains -= pick(gains, _CENTRE * count + numbers)
        totals = tallied(jnp.zeros(_TRIALS, gains.dtype), owners, gains)
        winner, single = totals.argmax(), jnp.where(is_shift, gains, -jnp.inf).argmax()
        block = pick(stretches.T, single)[:, None] * pick(shifts.T, single)[None]
        best = pick(trials, winner)
        cap, default = jnp.where(gains[None] == 0, caps, np.inf).min(axis=1), room.ranges.default
        best = jnp.clip(best, (default - cap)[None], (default + cap)[None])
        weights = jnp.where(is_shift, jnp.maximum(gains, 0), 0)
        weights = jnp.where(weights > 0, weights / weights.max(), 0).astype(jnp.float32)
        gained = tuning.BLOCK_RATE * (stretches @ (shifts * weights[None]).T)
        generations = self.generations + 1
        return Blocks(
            best=best,
            average=self.average + 3 / (generations + 2) * (best - self.average),
            directions=jnp.stack([gained, best - self.best, block]),
            doublings=self._doublings(totals[_UNDO] - totals[_STAY], len(returns)),
            generations=generations,
        )

    def _seats(self, slots: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each trajectory's trial, or a higher number for a shift, and its scenario."""
        bits = self.doublings.astype(jnp.int32)
        owners = slots >> bits
        return owners, jnp.where(owners < _TRIALS, slots, slots >> 1) & (1 << bits) - 1

    def _doublings(self, undone: jax.Array, batch: int) -> jax.Array:
        change = jnp.where(undone > 0, 1, jnp.where(undone < 0, -tuning.FORGIVEN, 0))
        most = math.log2(batch // LEAST_BATCH) + 1 - tuning.FORGIVEN  # the trials get half at most
        return jnp.clip(self.doublings + change, 0, most).astype(jnp.float32)


def _caps(stream: Stream, ranges: Ranges, sequence: jax.Array, slots: jax.Array) -> jax.Array:
    """float32[D, T], infinite but for one loose entry in the last two: 0, and part of its reach."""
    reach, entries = real.reach(ranges, sequence), jnp.arange(sequence.shape[1], dtype=jnp.int32)
    is_loose = (ranges.most - ranges.least > WIDE) & (reach > 0)
    lots = jnp.where(is_loose, stream.bits(entries) | 1, 0)
    is_capped = (is_loose & (lots == lots.max()))[:, None] & (slots >= len(slots) - 2)[None]
    share = (slots & 1) * unit_interval(stream.bits(-1)) ** 2 / 2
    return jnp.where(is_capped, reach[:, None] * share[None], np.inf).astype(jnp.float32)


def _stretches(streams: Stream, steps: int, limit: jax.Array) -> jax.Array:
    """float32[H, T]: 1 on a stretch, more often an early and short one, and otherwise 0."""
    start, length = (unit_interval(streams.bits(at))[None] for at in (-3, -4))
    span = jnp.maximum(limit, 1).astype(jnp.float32)
    start, length = map(computed_once, (jnp.floor(span * start**3), jnp.round(span**length)))
    offset = np.arange(steps, dtype=np.float32)[:, None] - start
    return jnp.asarray((offset >= 0) & (offset < length), jnp.float32)


def _shifts(streams: Stream, ranges: Ranges, sequence: jax.Array) -> jax.Array:
    """float32[D, T]: on one entry, or on several, alike or each its own way."""
    entries = np.arange(sequence.shape[1], dtype=np.int32)[:, None]
    size, kind, share = (unit_interval(streams.bits(at))[None] for at in (-6, -7, -8))
    is_chosen = (entries == below(streams.bits(-9), len(entries))[None]) | (
        (kind < 1 / 2) & (unit_interval(streams.bits(2 * entries)) < share)
    )
    own = 2 * unit_interval(streams.bits(jnp.where(kind < 1 / 6, 1, 2 * entries + 1))) - 1
    shift = own * 10 ** (-tuning.DECADES * size) * 2 * real.widths(ranges, sequence, streams)
    # A smaller shift of a whole number would mostly be rounded away.
    shift = jnp.where(ranges.is_whole[:, None], jnp.sign(shift) * jnp.ceil(jnp.abs(shift)), shift)
    return jnp.where(is_chosen, shift, 0)
