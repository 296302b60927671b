"""Operations on arrays whose last axis is the lane, written as XLA compiles them best."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.batching import Tree
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.kernels import stored

WIDE = 32  # with more rows than this, going through all of them is dear
_ROWS_PER_PASS = 4  # a pass reads and writes every total, however many rows it adds
_WRITES_PER_PASS = 4  # XLA's own work in a pass costs twice as much as a write
_COPIED_TOGETHER = 8  # rows. LLVM copies a short run entry by entry, unless it fills its vectors.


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
    # Indexing would make the index signed again.
    row_axes = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    return lax.gather(
        array,
        _unsigned(index)[..., None],
        lax.GatherDimensionNumbers(row_axes, collapsed_slice_dims=(0,), start_index_map=(0,)),
        slice_sizes=(1, *array.shape[1:]),
        mode="promise_in_bounds",
    )


def take_runs(array: jax.Array, first: jax.Array, count: int) -> list[jax.Array]:
    """For each column of `array` ([R, C]), `count` rows from each lane's `first`, as [count, L].

    At least `count * L` rows must follow each run, since a CPU reads some of them too.
    """
    spare = 0 if is_accelerated() else min(-count % _COPIED_TOGETHER, count * len(first))
    runs = lax.gather(
        array,
        _unsigned(first)[:, None],
        lax.GatherDimensionNumbers((1, 2), collapsed_slice_dims=(), start_index_map=(0,)),
        slice_sizes=(count + spare, array.shape[1]),
        mode="promise_in_bounds",
    )
    return [column.T for column in jnp.unstack(kept_apart(runs)[:, :count], axis=2)]


def kept_apart(array: jax.Array) -> jax.Array:
    """`array`, stored on a CPU. A loop that also transposed it would not be vectorised."""
    return array if is_accelerated() else stored(array)


def pick(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]`, where an index out of range reads any entry."""
    return array.at[index.astype(jnp.uint32)].get(mode="clip")


def put(array: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
    """`array` with `values` at `index` (int32[L]), for indices known to be in range."""

    if is_accelerated():
        return array.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)

    count = math.gcd(len(index), _WRITES_PER_PASS)

    def some_lanes(number: jax.Array, array: jax.Array) -> jax.Array:
        own = (jnp.unstack(get_rows(x, number * count, count)) for x in (index, values))
        for at, row in zip(*own, strict=True):
            array = set_row(array, at, row)
        return array

    # A scatter is such a loop on a CPU, but XLA cannot put it inside a larger kernel.
    return loops.repeat(len(index) // count, some_lanes, array)


def put_in_columns(rows: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
    """`rows` ([R, L]) with `values` at each lane's own row `index`, which is in range."""
    if len(rows) <= WIDE or is_accelerated():
        return jnp.where(lax.broadcasted_iota(jnp.int32, rows.shape, 0) == index, values, rows)

    def one_lane(lane: jax.Array, rows: jax.Array) -> jax.Array:
        place = _unsigned(get_row(index, lane)), _unsigned(lane)
        return lax.dynamic_update_slice(rows, get_row(values, lane)[None, None], place)

    return loops.repeat(len(index), one_lane, rows)


def _unsigned(index: jax.Array) -> jax.Array:
    """XLA clamps every index, and an unsigned one only from above."""
    return lax.convert_element_type(index, np.uint32)


def fold(combine: Callable[[Any, Any], jax.Array], rows: jax.Array, axis: int = 0) -> jax.Array:
    """A reduction written out, which is in order and runs across lanes whatever its length."""
    return functools.reduce(combine, jnp.unstack(rows, axis=axis))


def whole_sum(rows: jax.Array) -> jax.Array:
    """int32[L], the sum of whole numbers [R, L]."""
    rows = rows.astype(jnp.int32)  # floats would go to a library
    if is_accelerated() or len(rows) > WIDE:
        return rows.sum(axis=0, dtype=jnp.int32)
    return fold(lax.add, rows)  # from 15 rows on, LLVM would reduce lane by lane


def in_groups(rows: jax.Array, filler: Any) -> jax.Array:
    """[R, ...] as [ceil(R / 32), 32, ...]."""
    padding = [(0, -len(rows) % WIDE)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding, constant_values=filler).reshape(-1, WIDE, *rows.shape[1:])


def highest(rows: jax.Array) -> jax.Array:
    """`rows.max(axis=0)`: of each lane's column, or of all lanes if `rows` is [L]."""
    is_float = jnp.issubdtype(rows.dtype, jnp.floating)
    lowest = np.array(-np.inf if is_float else np.iinfo(rows.dtype).min, rows.dtype)
    if is_accelerated():
        return rows.max(axis=0)
    if rows.ndim > 1 and len(rows) > WIDE:
        return highest_of_few(fold(lax.max, in_groups(rows, lowest), axis=1))
    if rows.ndim > 1:  # a reduction runs lane by lane if its rows are many, or dear to compute
        return stored(fold(lax.max, stored(rows)))
    # On a CPU, XLA splits a plain reduction in two or hands it to a library. Either is slow at
    # these sizes, and a library call cannot be part of a kernel. It leaves a pair's whole.
    pair = lax.reduce((rows, rows), (lowest, lowest), lambda a, b: tuple(map(lax.max, a, b)), (0,))
    return lax.max(*pair)


def highest_of_few(rows: jax.Array) -> jax.Array:
    """`highest` of [R, L], where the rows are dear to compute and must be stored first."""
    if is_accelerated():
        return rows.max(axis=0)
    # XLA would not vectorise a reduction of them, and would repeat a fold in each of its users.
    return loops.scan(lambda top, row: (lax.max(top, row), None), rows[0], rows)[0]


def any_lane(flags: jax.Array) -> jax.Array:
    """Whether any of bool[L] holds: the one condition on which all lanes loop."""
    return flags.any() if is_accelerated() else highest(flags.astype(jnp.int32)) > 0


def all_lanes(flags: jax.Array) -> jax.Array:
    return ~any_lane(~flags)


def get_row(rows: jax.Array, index: jax.Array) -> jax.Array:
    """`rows[index]` for a scalar index that all lanes share: a slice, and not a gather."""
    return lax.dynamic_index_in_dim(rows, _unsigned(index), keepdims=False)


def get_rows(rows: jax.Array, first: jax.Array, count: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(rows, _unsigned(first), count)


def set_row(rows: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(rows, row, _unsigned(index), 0)


def add_to_row(rows: Any, index: jax.Array, values: jax.Array) -> Any:
    """`values` added to an array's row `index`, or in a tuple of rows to each lane's own."""
    if isinstance(rows, tuple):
        return tuple(row + jnp.where(index == at, values, 0) for at, row in enumerate(rows))
    return set_row(rows, index, get_row(rows, index) + values)


def ordered_sum(term: Callable[[Tree], Tree], rows: Tree, used: Any = None) -> Tree:
    """The sum of `term(row)` over the first axis of `rows`, strictly in order.

    A reduction's order, and so its rounding, can change with the number of lanes. This cannot, and
    it vectorises across lanes. If `used` is given, the terms from that row on must be 0.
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
    if is_accelerated():
        return loops.fold_rows(
            lambda total, row: jax.tree.map(lax.add, total, term(row)), zeros, rows
        )
    return loops.repeat(((count if used is None else used) + block - 1) // block, add_block, zeros)
