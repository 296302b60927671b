"""A state of small arrays as a few scalars, with its booleans in the bits of words."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_MOST_SCALARS = 64  # each is carried, selected and hashed on its own


class Packed(NamedTuple):
    """A state's booleans as uint32 scalars, lowest bit first, and its other entries as scalars."""

    words: tuple[jax.Array, ...]
    others: tuple[jax.Array, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class WithBytes:
    """A domain's `step`, which promises that these leaves of a state always fit into int8."""

    step: Callable[..., Any]
    leaves: tuple[bool, ...]

    def __call__(self, *arguments: Any) -> Any:
        return self.step(*arguments)

    def narrowed(self, state: Any) -> Any:
        leaves, structure = jax.tree.flatten(state)
        pairs = zip(leaves, self.leaves, strict=True)
        return jax.tree.unflatten(
            structure, [x.astype(np.int8) if fits else x for x, fits in pairs]
        )


def is_worth_packing(state: Any) -> bool:
    """Whether it is small, and is not a few numbers already."""
    leaves = jax.tree.leaves(state)
    if any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in leaves):
        return False
    flags = sum(leaf.size for leaf in leaves if leaf.dtype == bool)
    scalars = math.ceil(flags / 32) + sum(leaf.size for leaf in leaves if leaf.dtype != bool)
    return scalars <= _MOST_SCALARS and (flags > 1 or any(leaf.ndim for leaf in leaves))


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
    return (words[:, None] & masks[None] != 0).ravel()[:count]


def words_behind(compute: Callable[[], jax.Array]) -> jax.Array | None:
    """The words of `compute()` if it ends with `flags_of_words`, to spare packing them again."""

    def operand(closed: Any, *arguments: Any) -> jax.Array | None:
        jaxpr = closed.jaxpr
        last = jaxpr.eqns[-1] if jaxpr.eqns else None
        if last is None or last.primitive.name != "jit" or last.outvars != list(jaxpr.outvars):
            return None
        before = jaxpr.replace(eqns=jaxpr.eqns[:-1], outvars=last.invars)
        inputs = jax.core.eval_jaxpr(before, closed.consts, *arguments)
        is_found = last.params["name"] == "flags_of_words"
        return inputs[0] if is_found else operand(last.params["jaxpr"], *inputs)

    return operand(jax.make_jaxpr(compute)())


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
