"""Combining rows into the rows of a table.

One CPU kernel can hold no scatter. A GPU's adds in any order, so a seed would not repeat.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.kernels import wants_one_kernel
from jaxupo.compiler.lanes.lanewise import get_row, set_row


def added(
    table: jax.Array, index: jax.Array, row: Callable[..., jax.Array], *rows: Any, used: Any = None
) -> jax.Array:
    """`table` with `row(*each of rows)` added at each int32 `index`, which is in range.

    If `used` is given, the rows from that one on must add 0.
    """
    if is_accelerated() and jnp.issubdtype(table.dtype, jnp.floating):
        return table + _in_fixed_point(len(table), index, jax.vmap(row)(*rows))
    if _scatters():
        return table.at[index].add(jax.vmap(row)(*rows), mode="promise_in_bounds")
    return _in_turn(lax.add, table, index, lambda at: row(*(get_row(x, at) for x in rows)), used)


def tallied(totals: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
    """`totals` [E] with a batch of `values` [T] added at `index`. One past its end is dropped."""
    if not is_accelerated():
        return totals.at[index].add(values, mode="drop")
    is_own = index == jnp.arange(len(totals), dtype=index.dtype)[:, None]
    return totals + jnp.where(is_own, values, 0).sum(axis=1, dtype=totals.dtype)


def raised(table: jax.Array, index: jax.Array, rows: jax.Array) -> jax.Array:
    """`table` with the maximum of itself and `rows` at each int32 `index`, which is in range."""
    if _scatters():
        return table.at[index].max(rows, mode="promise_in_bounds")
    return _in_turn(jnp.maximum, table, index, lambda at: get_row(rows, at))


def _in_fixed_point(size: int, index: jax.Array, rows: jax.Array) -> jax.Array:
    """The sums at each index, taken in integers. Each has the finest unit that cannot overflow."""
    whole, shape = jnp.dtype(f"int{8 * rows.itemsize}"), (size, *rows.shape[1:])
    counts = jnp.zeros(size, jnp.int32).at[index].add(1, mode="promise_in_bounds")
    sizes = lax.bitcast_convert_type(jnp.abs(rows), whole)  # in the same order, with NaN on top
    largest = lax.bitcast_convert_type(raised(jnp.zeros(shape, whole), index, sizes), rows.dtype)
    bound = largest * counts.astype(rows.dtype).reshape(size, *[1] * (rows.ndim - 1))
    power = lax.reduce_precision(bound, jnp.finfo(rows.dtype).nexp, 0)  # the nearest power of two
    unit = jnp.maximum(power * 2.0 ** (2 - 8 * rows.itemsize), jnp.finfo(rows.dtype).tiny)
    units = jnp.round(rows / unit.at[index].get(mode="promise_in_bounds")).astype(whole)
    sums = jnp.zeros(shape, whole).at[index].add(units, mode="promise_in_bounds")
    return jnp.where(jnp.isfinite(largest), sums.astype(rows.dtype) * unit, largest)


def _scatters() -> bool:
    return is_accelerated() or not wants_one_kernel()


def _in_turn(
    combine: Callable[..., jax.Array],
    table: jax.Array,
    index: jax.Array,
    row: Callable[..., Any],
    used: Any = None,
) -> jax.Array:
    def one_row(at: jax.Array, table: jax.Array) -> jax.Array:
        place = get_row(index, at)
        return set_row(table, place, combine(get_row(table, place), row(at)))

    return loops.repeat(len(index) if used is None else used, one_row, table)
