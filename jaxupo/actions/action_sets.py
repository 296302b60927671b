"""Sets of actions as uint32[W, L]: action a is bit a % 32 of word a // 32."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes.lanewise import fold, in_groups, lane_index, pick
from jaxupo.problem.hashing import GOLDEN, below

_WORD = 32
_FEW_WORDS = 4  # that cost less to go through than one costs to look up


def word_count(num_actions: int) -> int:
    return -(-num_actions // _WORD)


def bit(action: int) -> np.uint32:
    return np.uint32(1 << action % _WORD)


def locate(action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Which word holds `action`, and its bit there."""
    return action >> 5, np.uint32(1) << (action & _WORD - 1).astype(jnp.uint32)


def pack(flags: jax.Array) -> jax.Array:
    """bool[A, ...] to uint32[W, ...]."""
    if len(flags) > _WORD:
        return functools.reduce(lax.bitwise_or, _bits(jnp.unstack(in_groups(flags, False), axis=1)))
    bits = flags.astype(jnp.uint32) << lax.broadcasted_iota(jnp.uint32, flags.shape, 0)
    return bits.sum(axis=0, dtype=jnp.uint32, keepdims=True)


def _bits(flags: Sequence[jax.Array]) -> list[jax.Array]:
    return [jnp.where(flag, bit(action), np.uint32(0)) for action, flag in enumerate(flags)]


def pack_each(flags: Sequence[jax.Array]) -> jax.Array:
    """A list of A bool[...] to uint32[W, ...]."""
    bits = _bits(flags)
    starts = range(0, len(bits), _WORD)
    return jnp.stack([functools.reduce(lax.bitwise_or, bits[at : at + _WORD]) for at in starts])


def unpack(words: jax.Array, num_actions: int) -> jax.Array:
    """uint32[W, L] to bool[A, L]."""
    places = jnp.arange(min(num_actions, _WORD), dtype=jnp.uint32)[None, :, None]
    flags = (words[:, None] >> places) & 1 != 0
    return flags.reshape(-1, words.shape[-1])[:num_actions]


def is_empty(words: jax.Array) -> jax.Array:
    """bool[L]"""
    return fold(lax.bitwise_or, words) == 0


def size(words: jax.Array) -> jax.Array:
    """int32[L]"""
    return fold(lax.add, lax.population_count(words).astype(jnp.int32))


def only(action: jax.Array, num_actions: int) -> jax.Array:
    """The set of each lane's one action."""
    starts = _WORD * np.arange(word_count(num_actions), dtype=np.int32)[:, None]
    # XLA defines a shift by 32 or more as 0, which covers the words that do not hold it.
    return np.uint32(1) << (action[None] - starts).astype(jnp.uint32)


def lacks(words: jax.Array, action: jax.Array, num_actions: int) -> jax.Array:
    """bool[L]. For an action out of range it may say either."""
    if len(words) <= _FEW_WORDS or words.shape[1:] != action.shape:
        return is_empty(words & only(action, num_actions))
    word, bit = locate(action)
    return pick(words.ravel(), word * len(action) + lane_index(action)) & bit == 0


def without(words: jax.Array | None, others: jax.Array, num_actions: int) -> jax.Array:
    """The members of `words` that are not in `others`. None stands for all actions."""
    if words is None:
        sizes = np.minimum(num_actions - _WORD * np.arange(len(others)), _WORD)
        words = jnp.asarray([[(1 << int(bits)) - 1] for bits in sizes], jnp.uint32)
    return words & ~others


def draw(bits: jax.Array, words: jax.Array, num_actions: int) -> jax.Array:
    """A uniformly random member as int32[L], from random uint32[L]. An empty set gives 0."""
    count = size(words)
    rank, first, (word, *others) = below(bits, count), jnp.zeros_like(count), jnp.unstack(words)
    for other in others:  # once the rank lies within `word`, nothing moves
        members = lax.population_count(word).astype(jnp.int32)
        moves = rank >= members
        rank, first = jnp.where(moves, rank - members, rank), jnp.where(moves, first + _WORD, first)
        word = jnp.where(moves, other, word)
    return jnp.where(count == 0, 0, first + _nth_bit(word, rank, min(num_actions, _WORD)))


def draw_alike(bits: jax.Array, words: jax.Array, num_actions: int) -> jax.Array:
    """As `draw`, but equal bits tend to give the same action from sets that differ.

    It draws among all actions, and draws again among the members only if it missed them.
    """
    first = below(bits, num_actions)
    missed = lacks(words, first, num_actions)
    scattered = bits * np.uint32(GOLDEN)  # uniform again, whichever action the bits first gave
    return jnp.where(missed, draw(scattered, words, num_actions), first)


def _nth_bit(word: jax.Array, rank: jax.Array, width: int) -> jax.Array:
    """The place of the set bit that has `rank` set bits below it, by bisection."""
    place = jnp.zeros_like(word)
    for level in reversed(range((width - 1).bit_length())):
        trial = place + np.uint32(1 << level)
        lower = lax.population_count(word & ((np.uint32(1) << trial) - 1)).astype(jnp.int32)
        place = jnp.where(lower <= rank, trial, place)
    return place.astype(jnp.int32)
