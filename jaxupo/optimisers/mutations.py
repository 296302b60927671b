"""Random changes to a sequence of priorities, float32[H, D], for a factored action space.

A priority counts only in the states where its change is legal. So one that holds for many steps is
a rule, such as "sell whenever there is stock", and the sequence reacts to what happens.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.actions.ranges import Ranges
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.optimisers import timing, tuning
from jaxupo.problem.hashing import Stream, unit_interval

_KEEP = -2  # in place of a new priority


class _Draws(NamedTuple):
    """The uniform float32 scalars that decide one mutation."""

    kind: jax.Array
    parent: jax.Array
    start: jax.Array
    reach: jax.Array
    length: jax.Array
    shift: jax.Array
    direction: jax.Array
    withdrawal: jax.Array
    legality: jax.Array
    breadth: jax.Array
    height: jax.Array
    spread: jax.Array
    noise: jax.Array
    offset: jax.Array


class Mutant(NamedTuple):
    """A sequence, and whether it is the best one with only a block of priorities set."""

    sequence: jax.Array
    is_block: jax.Array


def merged(best: jax.Array, mutants: Mutant, is_used: jax.Array) -> jax.Array:
    """The best sequence with the blocks of several mutants, bool[C], all at once."""
    moves = mutants.sequence - best[None]
    is_set = is_used[:, None, None] & (moves != 0)
    total = jnp.where(is_set, moves, 0).sum(axis=0)
    return best + total / jnp.maximum(is_set.sum(axis=0, dtype=np.float32), 1)


def mutated(stream: Stream, ranges: Ranges, steps: jax.Array, sequences: jax.Array) -> Mutant:
    """One of the sequences [F, H, D], most often the first, mutated in its first `steps`."""
    (count, length, size), labels = sequences.shape, len(ranges.labels)
    ends = np.cumsum([len(_Draws._fields), 2 * labels + 1, size, size], dtype=np.int32)
    uniforms = _stored(unit_interval(stream.bits(np.arange(ends[-1], dtype=np.int32))))
    scalars, by_label, lots, own = jnp.split(uniforms, ends[:-1])
    draws, depth = _Draws(*scalars), jnp.arange(length, dtype=np.int32)
    edges = np.cumsum([0, *tuning.MUTATIONS]).astype(np.float32)
    is_first, is_redrawn, is_retimed, is_cycled = (
        (low <= draws.kind) & (draws.kind < high) for low, high in itertools.pairwise(edges)
    )
    start, end = map(computed_once, _stretch(draws, steps, is_first, is_redrawn | is_cycled))
    is_inside = (depth >= start) & (depth < end)
    parent = jnp.maximum(2 * count * draws.parent - count, 0).astype(np.int32)
    sources = parent * length + jnp.where(is_retimed, _retimed(draws, depth, start), depth)
    rows = sequences.reshape(-1, size)
    row = _stored(pick(rows, parent * length + start))
    block = _block(draws, by_label, lots, own, ranges, row, is_first)
    cycled, turns, period = _cycle(draws, lots, ranges, stream)
    level, spread = _policy(draws, by_label, own, ranges.labels, stream)
    block = jnp.where(is_cycled, cycled, block)
    turns = computed_once(jnp.where(is_cycled, turns, -1))
    level = _stored(jnp.where(is_redrawn, level, jnp.where(is_retimed, _KEEP, block)))
    noise = _stored(jnp.where(is_redrawn, spread, 0)) * _noise(stream, lots, length)
    old = pick(rows, computed_once(sources))
    new = jnp.where(level[None] == _KEEP, old, jnp.clip(level[None] + noise, -1, 1))
    phases = computed_once((depth - start) % period)
    new = jnp.where(phases[:, None] == turns[None], tuning.IN_TURN, new)
    sequence = _stored(jnp.where(computed_once(is_inside)[:, None], new, old))
    return Mutant(sequence, (parent == 0) & (is_first | (draws.kind >= edges[-1])))


def _stored(array: jax.Array) -> jax.Array:
    """`computed_once` for float32. As whole numbers, XLA hands it to no library."""
    words = computed_once(lax.bitcast_convert_type(array, np.int32))
    return lax.bitcast_convert_type(words, np.float32)


def _stretch(
    draws: _Draws, steps: jax.Array, is_first: jax.Array, is_long: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Its first step, more often an early one, and its end, which is near or never comes."""
    span = jnp.maximum(steps, 1).astype(np.float32)
    is_endless = ~is_first & (draws.reach < jnp.where(is_long, 3 / 4, 0.5))
    is_whole = is_endless & (draws.length < 1 / 2)
    start = jnp.where(is_first | is_whole, 0, span * draws.start**3).astype(np.int32)
    length = jnp.where(is_first, 1, 1 + span / 2 * draws.length**4).astype(np.int32)
    return start, jnp.where(is_endless, np.int32(2**30), start + length)


def _retimed(draws: _Draws, depth: jax.Array, start: jax.Array) -> jax.Array:
    """int32[H]: each step's source, with some from `start` on removed, doubled or repeated."""
    count = (1 + tuning.LONGEST_SHIFT * draws.shift**2).astype(np.int32)
    repeats = jnp.where(draws.direction < 0.7, np.int32(1), timing.ENDLESS)
    repeats = jnp.where(draws.direction < 0.4, timing.REMOVED, repeats)
    return timing.sources(depth, start, count, repeats)


def _block(
    draws: _Draws,
    by_label: jax.Array,
    lots: jax.Array,
    own: jax.Array,
    ranges: Ranges,
    row: jax.Array,
    is_first: jax.Array,
) -> jax.Array:
    """New priorities float32[D], for one change or for all that share some of its labels.

    They are withdrawn if that change was drawn from those that the `row` wants.
    """
    places, labels = np.arange(len(row), dtype=np.int32), ranges.labels
    is_likely = ranges.is_allowed | (~is_first & (draws.legality < 2 / 3))
    wishes = jnp.where(is_likely & (row > 0), own * row + 1, 0)
    wanted = computed_once(wishes.argmax().astype(np.int32))
    withdraws = (draws.withdrawal < 1 / 3) & (pick(wishes, wanted) > 0)
    pivot = computed_once(
        jnp.where(withdraws, wanted, (is_likely * lots).argmax().astype(np.int32))
    )
    is_single = draws.breadth < jnp.where(is_first, 0.85, 0.45)
    is_shared = (by_label[: len(labels)] < 1 / 2) | is_single
    is_chosen = ((labels == pick(labels.T, pivot)[:, None]) | ~is_shared[:, None]).all(axis=0)
    level = (1 - draws.height**4) * (1 - draws.spread * own * (places != pivot))
    return jnp.where(is_chosen, jnp.where(withdraws, -own / 2 - 0.5, level), _KEEP)


def _cycle(
    draws: _Draws, lots: jax.Array, ranges: Ranges, stream: Stream
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Priorities float32[D], each change's turn int32[D] or −1, and the period.

    The changes of one array that concern one thing take turns. Most other arrays' changes that
    concern it are wanted throughout, since a first step often pays only through those it enables.
    """
    labels, pivot = (
        ranges.labels,
        computed_once((ranges.is_allowed * lots).argmax().astype(np.int32)),
    )
    own, axes = pick(labels.T, pivot), np.arange(len(labels), dtype=np.int32)
    axis = jnp.where((axes > 1) & (own > 0), stream.bits(axes + 2**30), 0).argmax()
    thing, is_own = pick(own, axis), labels[0] == own[0]
    is_member = is_own & (pick(labels, axis) == thing)
    is_related = ~is_own & (labels[2:] == thing).any(axis=0) & (axis > 1)
    level = unit_interval(stream.bits(labels[0] + 2**29))
    level = jnp.where(is_related & (level > 1 / 4), level, jnp.where(is_member, -0.5, _KEEP))
    counts = is_member.cumsum(dtype=np.int32)
    pause = ((tuning.LONGEST_PAUSE + 1) * draws.shift).astype(np.int32)
    return level, jnp.where(is_member, counts - 1, -1), counts[-1] + pause


def _policy(
    draws: _Draws, by_label: jax.Array, own: jax.Array, labels: jax.Array, stream: Stream
) -> tuple[jax.Array, jax.Array]:
    """A random policy: a level float32[D] that follows the labels, and the noise around it."""
    names = (labels * len(labels) + np.arange(len(labels), dtype=np.int32)[:, None]) | -(2**31)
    effects = [*unit_interval(stream.bits(names)), own]
    weights = list(by_label[len(labels) :] ** 2)
    noise = jnp.maximum(1.5 * draws.noise - 0.5, 0)
    total = sum(weights) + noise + 1e-6
    level = _stored(sum(w * effect for w, effect in zip(weights, effects, strict=True)) / total)
    # From all changes wanted, in some order, to only the few that lead.
    return level - draws.offset * (level.max() + noise / total), noise / total


def _noise(stream: Stream, lots: jax.Array, steps: int) -> jax.Array:
    """float32[H, D], from 0 to 1. One product for each entry is random enough here."""
    rows = computed_once(stream.bits(-1 - np.arange(steps, dtype=np.int32)) | 1)
    columns = (lots * 2**24).astype(np.int32).astype(np.uint32) | 1
    return unit_interval(rows[:, None] * columns[None])
