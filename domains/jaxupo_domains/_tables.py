"""Choosing among a few values by selects and shifts. A gather would keep XLA from vectorising."""

import functools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo import BitSet
from jaxupo.problem.bitset import constant_words


def real(value: Any) -> Any:
    """A number as float32. Python numbers stay on the host, so they compile to constants."""
    return value.astype(jnp.float32) if isinstance(value, jax.Array) else np.float32(value)


def whole(flag: jax.Array) -> jax.Array:
    """A boolean as an int32 0 or 1."""
    return flag.astype(jnp.int32)


def pick(condition: jax.Array, if_true: Any, if_false: Any) -> jax.Array:
    """One of two numbers, as float32."""
    return lax.select(condition, real(if_true), real(if_false))


def only_if(condition: jax.Array, members: BitSet) -> BitSet:
    """The set if the condition holds, or else an empty one."""
    return jax.tree.map(lambda word: lax.select(condition, word, np.uint32(0)), members)


def lookup(table: Sequence[Any], index: jax.Array) -> jax.Array:
    """`table[index]` as float32. Entries may be traced. An index out of range reads any entry."""
    return _select([real(entry) for entry in table], index)


def lookup_int(table: Sequence[int], index: jax.Array) -> jax.Array:
    """`table[index]` as int32, for Python ints, which are packed several to a constant."""
    lowest = min(table)
    width = next(bits for bits in (1, 2, 4, 8, 16) if max(table) - lowest < 1 << bits)
    per_word = 32 // width
    chunks = [table[start : start + per_word] for start in range(0, len(table), per_word)]
    words = [
        np.uint32(sum((entry - lowest) << width * place for place, entry in enumerate(chunk)))
        for chunk in chunks
    ]
    word = _select(words, index >> (per_word.bit_length() - 1))
    shift = ((index & (per_word - 1)) * width).astype(jnp.uint32)
    return ((word >> shift) & np.uint32((1 << width) - 1)).astype(jnp.int32) + lowest


def lookup_set(table: Sequence[Collection[int]], size: int, index: jax.Array) -> BitSet:
    """`table[index]` as a bit set of the given size."""
    columns = zip(*(constant_words(size, members) for members in table), strict=True)
    return BitSet(tuple(_select(column, index) for column in columns), size)


def _select(table: Sequence[Any], index: jax.Array) -> jax.Array:
    if len(table) <= 3:
        result = table[0]
        for place in range(1, len(table)):
            result = lax.select(index == place, table[place], result)
        return jnp.asarray(result)

    # Halving on each bit of the index takes one select an entry, and none where entries agree.
    has_bit = functools.cache(lambda bit: (index & bit) != 0)

    def halve(entries: Sequence[Any], bit: int) -> Any:
        if all(_same(entry, entries[0]) for entry in entries):
            return entries[0]
        odd, even = halve(entries[1::2], 2 * bit), halve(entries[::2], 2 * bit)
        return lax.select(has_bit(bit), odd, even)

    return jnp.asarray(halve(table, 1))


def _same(a: Any, b: Any) -> bool:
    return a is b or (isinstance(a, np.generic) and isinstance(b, np.generic) and bool(a == b))
