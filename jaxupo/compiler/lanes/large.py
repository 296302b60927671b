"""Models whose states hold large arrays. On a CPU they run as under a plain `vmap`.

Their own axes already vectorise, and JAX's batching rules move the lanes to the front. With the
lanes last, each step would transpose the whole state twice. Among many lanes the launches of
kernels cost little, and XLA's own scatters, sums and products beat the forms that fit into one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.compiler.lanes.forms import is_accelerated

_LEAST_ENTRIES = 32  # of a large state's arrays, in all
MANY_LANES = 32  # from here on, a large model is faster as written than as one kernel

Flat = Callable[..., Sequence[jax.Array]]  # arrays to arrays


def is_large(state: Any, has_lanes: bool = False) -> bool:
    """For one lane's state, or for one with a last axis of lanes."""
    shapes = (leaf.shape[: leaf.ndim - has_lanes] for leaf in jax.tree.leaves(state))
    return sum(size for size in map(math.prod, shapes) if size > 1) >= _LEAST_ENTRIES


def with_lanes_first(dense: Flat, as_written: Flat, dense_fits: bool) -> Flat:
    """`dense`, with a batching rule that picks one of these two forms of a function.

    Args:
        dense_fits: Whether `dense` can be part of one kernel, which is all that it is better for.
    """
    call = jax.custom_batching.custom_vmap(dense)

    @call.def_vmap
    def rule(lanes: int, batched: list[bool], *arrays: jax.Array) -> tuple[Any, list[bool]]:
        if is_accelerated():
            last = (lanes_last(x) if own else x for x, own in zip(arrays, batched, strict=True))
            results = jax.vmap(dense, [-1 if own else None for own in batched])(*last)
        elif lanes < MANY_LANES and dense_fits:
            results = jax.vmap(dense, [0 if own else None for own in batched])(*arrays)
        else:
            *results, end = jax.vmap(as_written, [0 if own else None for own in batched])(*arrays)
            results.append(lax.optimization_barrier(end))  # which no kernel can hold
        return results, [True] * len(results)

    return lambda *arrays: call(*lax.stop_gradient(arrays))


def lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


class _LanesFirst(NamedTuple):
    state: Any


def as_carry(state: Any) -> Any:
    """A state with a last axis of lanes, in the layout in which a loop should carry it."""
    is_moved = is_large(state, has_lanes=True) and not is_accelerated()
    return _LanesFirst(lanes_first(state)) if is_moved else state


def from_carry(carry: Any) -> Any:
    """With the lanes last again. XLA cancels this against a large model's own transposes."""
    return lanes_last(carry.state) if isinstance(carry, _LanesFirst) else carry


def updated_carry(condition: jax.Array, state: Any, carry: Any) -> Any:
    """`carry`, with `state` in the lanes where `condition` (bool[L]) holds."""
    is_moved = isinstance(carry, _LanesFirst)

    def chosen(new: jax.Array, old: jax.Array) -> jax.Array:
        axis = 0 if is_moved else new.ndim - 1
        return lax.select(lax.broadcast_in_dim(condition, new.shape, (axis,)), new, old)

    return jax.tree.map(chosen, _LanesFirst(lanes_first(state)) if is_moved else state, carry)
