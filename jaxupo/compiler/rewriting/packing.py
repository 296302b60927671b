"""A state of small arrays as a few scalars, with its booleans in the bits of words."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.hints import Hint, marked
from jaxupo.compiler.lanes.forms import expects_accelerator

_MOST_SCALARS = 64  # each is carried, selected and hashed on its own
_MOST_ON_ACCELERATOR = 8  # There arrays cost nothing, and each scalar is a result of some kernel.


class Packed(NamedTuple):
    """A state's booleans as uint32 scalars, lowest bit first, and its other entries as scalars."""

    words: tuple[jax.Array, ...]
    others: tuple[jax.Array, ...]


def is_worth_packing(state: Any, even_scalars: bool = False) -> bool:
    """Whether it is small and, unless `even_scalars`, is not a few numbers already."""
    leaves = jax.tree.leaves(state)
    if any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in leaves):
        return False
    flags = sum(leaf.size for leaf in leaves if leaf.dtype == bool)
    numbers = sum(leaf.size for leaf in leaves if leaf.dtype != bool)
    if numbers > _MOST_ON_ACCELERATOR and expects_accelerator():
        return False
    has_arrays = flags > 1 or any(leaf.ndim for leaf in leaves)
    return math.ceil(flags / 32) + numbers <= _MOST_SCALARS and (has_arrays or even_scalars)


def as_words(leaves: list[jax.Array]) -> jax.Array:
    """The booleans among `leaves` as uint32[W]."""
    flags = jnp.concatenate([np.zeros(0, bool), *(x.ravel() for x in leaves if x.dtype == bool)])
    width = min(max(flags.size, 1), 32)
    rows = jnp.pad(flags, (0, -flags.size % width)).reshape(-1, width)
    bits = jnp.where(rows, np.uint32(1) << np.arange(width, dtype=np.uint32)[None], np.uint32(0))
    return jnp.bitwise_or.reduce(bits, axis=1) if flags.size else jnp.zeros(0, jnp.uint32)


def fixed_words(flags: np.ndarray) -> np.ndarray:
    """bool[N, C] as uint32[N, W]."""
    padded = np.pad(flags, [(0, 0), (0, -flags.shape[1] % 32)])
    packed = np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little"))
    return packed.view("<u4").astype(np.uint32)


@functools.partial(jax.jit, static_argnums=1)
def flags_of_words(words: jax.Array, count: int) -> jax.Array:
    """bool[count] from uint32[W], in which no later bit is set."""
    masks = np.uint32(1) << np.arange(32, dtype=np.uint32)
    return marked((words[:, None] & masks[None] != 0).ravel()[:count], Hint.FLAGS_OF_WORDS)


def pack(state: Any) -> Packed:
    leaves = jax.tree.leaves(state)
    others = (entry for leaf in leaves if leaf.dtype != bool for entry in _entries(leaf))
    return Packed(_entries(as_words(leaves)), tuple(others))


def unpack(like: Any, packed: Packed) -> Any:
    """The state, which has the structure, shapes and dtypes of `like`."""
    flags = flags_of_words(jnp.array(packed.words, jnp.uint32), 32 * len(packed.words))
    leaves, flag, other = [], 0, 0
    for leaf in jax.tree.leaves(like):
        if leaf.dtype == bool:
            entries, flag = flags[flag : flag + leaf.size], flag + leaf.size
        else:
            entries = jnp.array(packed.others[other : other + leaf.size], leaf.dtype)
            other += leaf.size
        leaves.append(entries.reshape(leaf.shape))
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _entries(array: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(jnp.unstack(array.ravel())) if array.size else ()
