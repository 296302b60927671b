"""Combining rows into the rows of a table, in a form that one CPU kernel can hold."""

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
    if _scatters():
        return table.at[index].add(jax.vmap(row)(*rows), mode="promise_in_bounds")
    return _in_turn(lax.add, table, index, lambda at: row(*(get_row(x, at) for x in rows)), used)


def raised(table: jax.Array, index: jax.Array, rows: jax.Array) -> jax.Array:
    """`table` with the maximum of itself and `rows` at each int32 `index`, which is in range."""
    if _scatters():
        return table.at[index].max(rows, mode="promise_in_bounds")
    return _in_turn(jnp.maximum, table, index, lambda at: get_row(rows, at))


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
