"""Which of many items have all the conditions that they need, from tables of bit sets."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.hints import Hint, marked
from jaxupo.compiler.rewriting.packing import fixed_words

_MOST_BYTES = 1 << 19  # of the tables, beyond which smaller groups keep them in the cache
_VECTOR = 8  # words


class Requirements:
    """Conditions come in groups, and each group's values pick a row of the items that it allows.

    Args:
        needing: bool[C, A], the items that need each condition.
    """

    def __init__(self, needing: np.ndarray) -> None:
        ruled_out = fixed_words(needing)
        count, self._words = ruled_out.shape
        width = self._words if self._words < 4 else self._words + -self._words % _VECTOR
        self._size = 8 if count / 8 * 2**8 * 4 * width <= _MOST_BYTES else 4
        self._size = min(self._size, max(count, 1))
        padding = [(0, -count % self._size if count else 1), (0, width - self._words)]
        groups = np.pad(ruled_out, padding).reshape(-1, self._size, 1, width)
        items = fixed_words(np.arange(32 * width)[None] < needing.shape[1])
        tables = np.broadcast_to(items, groups[:, 0].shape)
        for place in range(self._size):
            tables = np.concatenate([tables & ~groups[:, place], tables], axis=1)
        self._tables = tuple(tables)

    def met(self, holds: jax.Array) -> jax.Array:
        """uint32[W], the items' bits, from bool[C]."""
        rows = jnp.pad(holds, (0, len(self._tables) * self._size - len(holds)))
        bits = np.uint8(1) << np.arange(self._size, dtype=np.uint8)
        codes = jnp.where(rows.reshape(-1, self._size), bits, np.uint8(0))
        return common_bits(self._tables, jnp.bitwise_or.reduce(codes, axis=1))[: self._words]


@jax.jit
def common_bits(tables: Sequence[jax.Array], codes: jax.Array) -> jax.Array:
    """uint32[W], the bits that row `codes[g]` of `tables[g]` has for each g."""
    pairs = zip(tables, jnp.unstack(codes.astype(np.uint32)), strict=True)
    picked = (lax.dynamic_index_in_dim(table, code, keepdims=False) for table, code in pairs)
    return marked(functools.reduce(lax.bitwise_and, picked), Hint.LANES_FIRST)
