"""Models whose states hold large arrays, and the two ways in which a CPU maps them over lanes.

Most run as under a plain `vmap`, whose rules move the lanes to the front. With the lanes last, each
step would transpose the whole state twice. Among many lanes the launches of kernels cost little,
and XLA's own scatters, sums and products beat the forms that fit into one.

Those that only combine whole arrays, as ground RDDL does, are mapped by `lanes_last`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.kernels import stored

_LEAST_ENTRIES = 32  # of a large state's arrays, in all
_LEAST_IN_LOOPS = 16  # the same if its step has a `while`, which takes the lanes first anyway
MANY_LANES = 16  # with fewer, neither way beats the dense form in one kernel

Flat = Callable[..., list[jax.Array]]  # arrays to arrays


class Marked(NamedTuple):
    """The state of a model that runs as written. A loop carries it with the lanes first."""

    state: Any


def is_large(state: Any, has_lanes: bool = False, has_loops: bool = False) -> bool:
    """For one lane's state, or for one with a last axis of lanes."""
    shapes = (leaf.shape[: leaf.ndim - has_lanes] for leaf in jax.tree.leaves(state))
    least = _LEAST_IN_LOOPS if has_loops else _LEAST_ENTRIES
    return sum(size for size in map(math.prod, shapes) if size > 1) >= least


def with_lanes_first(dense: Flat, as_written: Flat, dense_fits: bool) -> Flat:
    """`dense`, with a batching rule that picks one of these two forms of a function.

    Args:
        dense_fits: Whether `dense` can be part of one kernel, which is all that it is better for.
    """

    def mapped(lanes: int, by_lane: list[bool], arrays: Any) -> list[jax.Array]:
        if is_accelerated():
            return _as_usual(dense, by_lane, arrays)
        axes = [0 if own else None for own in by_lane]
        if lanes < MANY_LANES and dense_fits:
            return jax.vmap(dense, axes)(*arrays)
        *results, last = jax.vmap(as_written, axes)(*arrays)
        return [*results, lax.optimization_barrier(last)]  # which no kernel can hold

    return _with_rule(dense, mapped)


def with_lanes_last(dense: Flat, for_all: Callable[[int, Any, list[bool]], Any]) -> Flat:
    """`dense`, which `for_all(lanes, arrays, by_lane)` computes with the lanes last."""

    def mapped(lanes: int, by_lane: list[bool], arrays: Any) -> list[jax.Array]:
        if is_accelerated() or lanes < MANY_LANES:
            return _as_usual(dense, by_lane, arrays)
        return _lanes_first(for_all(lanes, _last_where(by_lane, arrays), by_lane))

    return _with_rule(dense, mapped)


def _with_rule(function: Flat, mapped: Callable[[int, list[bool], Any], Any]) -> Flat:
    """JAX hands a rule the lanes first. XLA cancels that transpose against one that undoes it."""
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(lanes: int, by_lane: list[bool], *arrays: jax.Array) -> tuple[Any, list[bool]]:
        results = mapped(lanes, by_lane, arrays)
        return results, [True] * len(results)

    return lambda *arrays: call(*lax.stop_gradient(arrays))  # it has no reverse derivative


def _as_usual(function: Flat, by_lane: list[bool], arrays: Any) -> list[jax.Array]:
    axes = [-1 if own else None for own in by_lane]
    return _lanes_first(jax.vmap(function, axes, -1)(*_last_where(by_lane, arrays)))


def _last_where(by_lane: list[bool], arrays: Any) -> list[jax.Array]:
    return [_lanes_last(each) if own else each for each, own in zip(arrays, by_lane, strict=True)]


def _lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


class _Moved(NamedTuple):
    """A marked state with its lanes first."""

    state: Any


def _for_each(kind: type, change: Callable[[Any], Any], tree: Any) -> Any:
    def is_one(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda x: change(x.state) if is_one(x) else x, tree, is_leaf=is_one)


def as_carry(state: Any) -> Any:
    """A pytree with a last axis of lanes, in the layout in which a loop should carry it."""
    if is_accelerated():
        return state
    return _for_each(Marked, lambda marked: _Moved(_lanes_first(marked)), state)


def from_carry(carry: Any) -> Any:
    return _for_each(_Moved, lambda moved: Marked(_lanes_last(moved)), carry)


def _holds_bytes(leaf: jax.Array) -> bool:
    return leaf.dtype.itemsize == 1 and math.prod(leaf.shape[:-1]) > 1


def updated_carry(condition: jax.Array, state: Any, carry: Any) -> Any:
    """`carry`, with `state` in the lanes where `condition` (bool[L]) holds."""
    if not is_accelerated() and any(map(_holds_bytes, jax.tree.leaves(state))):
        condition = stored(condition)  # XLA would compute it for each row, and in wider numbers

    def chosen(axis: int, new: jax.Array, old: jax.Array) -> jax.Array:
        return lax.select(lax.broadcast_in_dim(condition, new.shape, (axis,)), new, old)

    def part(new: Any, old: Any) -> Any:
        axis = 0 if isinstance(new, _Moved) else new.ndim - 1
        return jax.tree.map(functools.partial(chosen, axis), new, old)

    return jax.tree.map(part, as_carry(state), carry, is_leaf=lambda x: isinstance(x, _Moved))
