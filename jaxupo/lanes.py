"""Gathers any nesting of `vmap`s into one explicit lane axis.

Left to `vmap`, a loop whose condition differs by lane selects over its whole carry on every pass,
which is quadratic in the budget when the carry is a tree. `vmap` also puts the batch first, where
it defeats SIMD. So the search and the decision are written for many lanes, on arrays whose last
axis is the lane, and this module hands the lanes over.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.checks import is_traced

Tree = Any  # a pytree of arrays

_ROWS_PER_PASS = 4  # a pass reads and writes every total, however many rows it adds


def hoist(function: Callable[..., Tree], *examples: Tree) -> jax.tree_util.Partial:
    """`function` as a pytree whose leaves are the tracers that it closes over.

    A batching rule sees only arguments, and a domain's parameters may be batched too.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    fixed = [None if is_traced(value) else value for value in closed.consts]
    traced = [value if is_traced(value) else None for value in closed.consts]

    def call(traced: list[Any], *arguments: Tree) -> Tree:
        values = [old if new is None else new for old, new in zip(fixed, traced, strict=True)]
        outputs = jax.core.eval_jaxpr(jaxpr, values, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return jax.tree_util.Partial(call, traced)


def over_lanes(run: Callable[[Tree, Tree], Tree], inputs: Tree, shared: Tree = None) -> Tree:
    """Call `run(inputs, shared)` once for all the lanes of all enclosing `vmap`s.

    Args:
        run: Takes and returns arrays with a last axis of lanes. To differentiation it is constant.
        inputs: A pytree of one lane's arrays.
        shared: A pytree of what the lanes usually have in common. An array gets a last axis of
            1, unless it does differ by lane. A function from `hoist` is mapped over the lanes.
    """
    leaves, structure = jax.tree.flatten(shared)

    def run_all(leaves: list[Any], by_lane: Sequence[bool], inputs: Tree) -> Tree:
        axes = jax.tree.unflatten(structure, [0 if flag else None for flag in by_lane])
        shared = jax.tree.unflatten(structure, leaves)
        # [L] must broadcast against [A, L], whatever the caller's own policy is.
        with jax.numpy_rank_promotion("allow"):
            outputs = run(
                jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), inputs),
                jax.tree.map(_with_lanes, shared, axes, is_leaf=_is_function),
            )
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), outputs)

    one_lane = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], inputs)
    call = _batchable(run_all, 1, [False] * len(leaves))
    outputs = call(*lax.stop_gradient((leaves, one_lane)))
    return jax.tree.map(lambda leaf: leaf[0], outputs)


def _with_lanes(node: Any, axes: Tree) -> Any:
    if _is_function(node):
        return _map_lanes(node, axes)
    return node[..., None] if axes is None else jnp.moveaxis(node, 0, -1)


def _is_function(node: Any) -> bool:
    return isinstance(node, jax.tree_util.Partial)


def _map_lanes(function: Callable[..., Tree], axes: Tree) -> Callable[..., Tree]:
    mapped = jax.vmap(lambda one, arguments: one(*arguments), in_axes=(axes, -1), out_axes=-1)
    # The jit only caches the trace: the descent and the rollout call the same functions.
    cached = jax.jit(mapped)
    return lambda *arguments: cached(function, arguments)


def _batchable(
    run: Callable[..., Tree], lanes: int, by_lane: Sequence[bool]
) -> Callable[..., Tree]:
    """`run` for this many lanes, with a batching rule that multiplies them."""

    @jax.custom_batching.custom_vmap
    def call(shared: list[Any], inputs: Tree) -> Tree:
        return run(shared, by_lane, inputs)

    @call.def_vmap
    def rule(size: int, batched: Tree, shared: list[Any], inputs: Tree) -> tuple[Tree, Tree]:
        merge = functools.partial(_merge_axes, size, lanes)
        now_by_lane = [outer or inner for outer, inner in zip(batched[0], by_lane, strict=True)]
        outputs = _batchable(run, size * lanes, now_by_lane)(
            list(map(merge, shared, batched[0], by_lane)),
            jax.tree.map(lambda leaf, outer: merge(leaf, outer, True), inputs, batched[1]),
        )
        outputs = jax.tree.map(lambda leaf: leaf.reshape(size, lanes, *leaf.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def _merge_axes(size: int, lanes: int, leaf: jax.Array, outer: bool, inner: bool) -> jax.Array:
    """[size if outer, lanes if inner, ...] to [size * lanes, ...], or as it is with neither."""
    if not outer and not inner:
        return leaf
    leaf = leaf if outer else leaf[None]
    leaf = leaf if inner else leaf[:, None]
    shape = leaf.shape[2:]
    return jnp.broadcast_to(leaf, (size, lanes, *shape)).reshape(size * lanes, *shape)


def select(condition: jax.Array, new: Tree, old: Tree) -> Tree:
    """`new` in the lanes where `condition` (bool[L]) holds, and `old` in the others."""
    return jax.tree.map(
        lambda a, b: lax.select(jnp.broadcast_to(condition, a.shape), a, b), new, old
    )


def lane_index(like: jax.Array) -> jax.Array:
    """0 .. L − 1"""
    return lax.iota(jnp.int32, len(like))


def take(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]`, for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: jax.Array, index: jax.Array, values: jax.Array, where: jax.Array) -> jax.Array:
    """`array` with `values` at `index` (int32[L]), for the lanes `where`."""
    target = array.at[jnp.where(where, index, len(array))]
    return target.set(values, mode="drop", wrap_negative_indices=False)


def max_lane(values: jax.Array) -> jax.Array:
    """The largest of int32[L]."""
    # XLA's CPU backend splits a plain reduction into two kernels, one of them scalar code.
    # It leaves a reduction of a pair whole.
    lowest = np.iinfo(np.int32).min
    first, second = lax.reduce(
        (values, values), (np.int32(lowest),) * 2, lambda a, b: tuple(map(lax.max, a, b)), (0,)
    )
    return lax.max(first, second)


def any_lane(flags: jax.Array) -> jax.Array:
    """Whether any of bool[L] holds: the one condition on which all lanes loop."""
    return max_lane(flags.astype(jnp.int32)) > 0


def get_row(rows: jax.Array, index: jax.Array) -> jax.Array:
    """`rows[index]` for a scalar index that all lanes share: a slice, and not a gather."""
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def set_row(rows: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def ordered_sum(term: Callable[[Tree], Tree], rows: Tree) -> Tree:
    """The sum of `term(row)` over the first axis of `rows`, strictly in order.

    A reduction's order, and so its rounding, can change with the number of lanes. This cannot, and
    it vectorises across lanes.
    """
    count = len(jax.tree.leaves(rows)[0])
    block = min(count, _ROWS_PER_PASS)

    @jax.jit  # traced once, for the shapes and for each row of a pass
    def row_term(rows: Tree, index: jax.Array) -> Tree:
        value = term(jax.tree.map(lambda leaf: get_row(leaf, index), rows))
        if count % block == 0:
            return value
        return jax.tree.map(lambda leaf: jnp.where(index < count, leaf, 0), value)

    def add_block(number: jax.Array, total: Tree) -> Tree:
        for index in range(block):
            total = jax.tree.map(lax.add, total, row_term(rows, number * block + index))
        return total

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(row_term, rows, np.int32(0)))
    return lax.fori_loop(np.int32(0), np.int32(-(-count // block)), add_block, zeros)
