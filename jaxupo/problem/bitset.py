"""Booleans packed into uint32 words, so that a state is a few scalars in each lane."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.errors import JaxupoError
from jaxupo.problem.exporting import exportable

_WORD = 32


def constant_words(size: int, indices: Iterable[int]) -> list[np.uint32]:
    """The words of a set, kept on the host so that they compile to constants."""
    packed = 0
    for index in indices:
        if not 0 <= index < size:
            raise JaxupoError(f"Index {index} is outside 0 to {size - 1}.")
        packed |= 1 << int(index)
    return [np.uint32((packed >> start) % 2**_WORD) for start in range(0, max(size, 1), _WORD)]


@exportable("BitSet")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BitSet:
    """A fixed number of booleans. It is a pytree, so it can be a state or part of one.

    >>> lights = BitSet.from_indices(40, [3, 35])
    >>> int(lights.count()), bool(lights[35]), lights.set(3, False).indices()
    (2, True, [35])

    Attributes:
        words: One uint32 scalar for every 32 booleans, lowest index in the lowest bit.
        size: How many booleans there are.
    """

    words: tuple[jax.Array, ...]
    size: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_indices(cls, size: int, indices: Iterable[int] = ()) -> "BitSet":
        """The set that is true at the given Python ints."""
        return cls(tuple(jnp.asarray(word) for word in constant_words(size, indices)), size)

    @classmethod
    def from_flags(cls, flags: Iterable[chex.Numeric]) -> "BitSet":
        """The set of the given scalar booleans, which may be traced."""
        flags = list(flags)
        known = [index for index, flag in enumerate(flags) if flag is True]
        words = list(cls.from_indices(len(flags), known).words)
        for index, flag in enumerate(flags):
            if not isinstance(flag, bool):
                bit = np.uint32(1 << index % _WORD)
                words[index // _WORD] |= lax.select(jnp.asarray(flag, bool), bit, np.uint32(0))
        return cls(tuple(words), len(flags))

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[jax.Array]:
        return (self[index] for index in range(self.size))

    def __getitem__(self, index: chex.Numeric) -> jax.Array:
        """One boolean. A traced index outside the set reads False."""
        if isinstance(index, int | np.integer):
            if not 0 <= index < self.size:
                raise IndexError(f"Index {index} is outside 0 to {self.size - 1}.")
            return (self.words[index // _WORD] & np.uint32(1 << int(index) % _WORD)) != 0
        return (self & self._only(index)).any()

    def set(self, index: chex.Numeric, value: chex.Numeric = True) -> "BitSet":
        """A copy with one boolean replaced. An index outside the set changes nothing."""
        only = self._only(index)
        if isinstance(value, bool):
            return self | only if value else self & ~only
        return self._zip(lambda word, bit: jnp.where(value, word | bit, word & ~bit), only)

    def shifted(self, offset: int) -> "BitSet":
        """A copy with each boolean moved from i to i + offset. Those that leave are lost."""
        words = []
        for target in range(len(self.words)):
            moves = (offset + _WORD * (source - target) for source in range(len(self.words)))
            parts = [
                word << np.uint32(move) if move >= 0 else word >> np.uint32(-move)
                for word, move in zip(self.words, moves, strict=True)
                if abs(move) < _WORD
            ]
            words.append(functools.reduce(operator.or_, parts or [self.words[0] & np.uint32(0)]))
        moved = BitSet(tuple(words), self.size)
        return moved & self._full() if offset > 0 else moved

    def count(self, among: Iterable[int] | None = None) -> jax.Array:
        """How many are true, as int32: of all, or of the given Python ints."""
        chosen = range(self.size) if among is None else among
        masks = constant_words(self.size, chosen)
        parts = [word & mask for word, mask in zip(self.words, masks, strict=True) if mask]
        counts = map(lax.population_count, parts or [self.words[0] & np.uint32(0)])
        return functools.reduce(operator.add, counts).astype(jnp.int32)

    def any(self) -> jax.Array:
        """Whether at least one is true."""
        return functools.reduce(operator.or_, self.words) != 0

    def all(self) -> jax.Array:
        """Whether none is false."""
        return ~(~self).any()

    def indices(self) -> list[int]:
        """Where the set is true, as Python ints. Not for traced sets."""
        packed = sum(int(word) << _WORD * place for place, word in enumerate(self.words))
        return [index for index in range(self.size) if packed >> index & 1]

    def __and__(self, other: "BitSet") -> "BitSet":
        return self._zip(operator.and_, other)

    def __or__(self, other: "BitSet") -> "BitSet":
        return self._zip(operator.or_, other)

    def __xor__(self, other: "BitSet") -> "BitSet":
        return self._zip(operator.xor, other)

    def __invert__(self) -> "BitSet":
        return self ^ self._full()

    def _full(self) -> "BitSet":
        return BitSet.from_indices(self.size, range(self.size))

    def _only(self, index: chex.Numeric) -> "BitSet":
        # XLA defines a shift by 32 or more as 0, which covers every index outside a word.
        place = jnp.asarray(index).astype(jnp.uint32)
        starts = range(0, _WORD * len(self.words), _WORD)
        words = tuple(lax.shift_left(np.uint32(1), place - np.uint32(start)) for start in starts)
        return BitSet(words, self.size) & self._full()

    def _zip(self, combine: Callable[[Any, Any], jax.Array], other: "BitSet") -> "BitSet":
        if other.size != self.size:
            raise JaxupoError(f"Cannot combine bit sets of sizes {self.size} and {other.size}.")
        return BitSet(tuple(map(combine, self.words, other.words)), self.size)


def is_packed(node: Any) -> bool:
    """`unpack` is what the states of the built-in domains have."""
    return isinstance(node, BitSet) or callable(getattr(node, "unpack", None))
