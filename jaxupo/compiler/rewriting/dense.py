"""Indexed updates, running sums and small matrix products as elementwise arithmetic.

XLA would run a model's `x.at[i].set(v)` lane by lane, and hand its `w @ x` to a library. Either
would also keep the search from being one kernel.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxupo.compiler.lanes.kernels import PLAIN_TYPES
from jaxupo.compiler.rewriting.explicit import Form, form_for_lanes
from jaxupo.compiler.rewriting.origins import Origin

Combine = Callable[[jax.Array, jax.Array], jax.Array]  # (old, update) -> new

_MOST_WINDOWS = 8  # in one scatter: each is a pass over the whole array
_MOST_TERMS = 16  # in each sum of a matrix product
_MOST_PRODUCTS = 256  # in all its sums
_COMBINE: dict[str, Combine] = {
    "scatter": lambda old, update: update,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}
# XLA turns the last entry of one of these into a reduction, and hands that to a library.
_RUNNING = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}
_ACCUMULATING = ("scatter-add", "scatter-sub", "scatter-mul", "dot_general", "cumsum", "cumprod")


def dense_form(equation: core.JaxprEqn, operands: Sequence[Origin]) -> Form | None:
    """A function that computes the same as `equation`, or None if it is best left alone."""
    name = equation.primitive.name
    if name in _ACCUMULATING and any(map(_is_narrow_float, _types(equation.invars))):
        # Where XLA rounds these to 16 bits is its own choice, and shows in the result.
        return functools.partial(_outside_a_kernel, equation) if name in _RUNNING else None
    if form := form_for_lanes(equation, operands):
        return form
    if name in _COMBINE and _holds_numbers(equation) and _is_small_scatter(equation):
        clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
        return functools.partial(
            _scatter, _COMBINE[name], equation.params["dimension_numbers"], clips
        )
    if name == "dot_general" and _holds_numbers(equation) and _is_small_product(equation):
        (left,), (right,) = equation.params["dimension_numbers"][0]
        return functools.partial(_product, left, right, _types(equation.outvars)[0].dtype)
    if name in _RUNNING and _holds_numbers(equation) and _suits_a_library(equation):
        order = {option: equation.params[option] for option in ("axis", "reverse")}
        return functools.partial(lax.associative_scan, _RUNNING[name], **order)
    if name == "reduce" and len(equation.outvars) > 1 and _suits_a_library(equation):
        # XLA may drop all outputs but one and hand the rest to a library, which no kernel can hold.
        return functools.partial(_outside_a_kernel, equation)
    return None


def _outside_a_kernel(equation: core.JaxprEqn, *inputs: jax.Array) -> Any:
    return lax.optimization_barrier(equation.primitive.bind(*inputs, **equation.params))


def _is_narrow_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4


def _types(variables: Sequence[Any]) -> list[Any]:
    return [variable.aval for variable in variables]


def _holds_numbers(equation: core.JaxprEqn) -> bool:
    """False if an input is empty, or an array of keys."""
    return all(
        each.size > 0 and not jax.dtypes.issubdtype(each.dtype, jax.dtypes.extended)
        for each in _types(equation.invars)
    )


def _suits_a_library(equation: core.JaxprEqn) -> bool:
    return any(each.dtype not in PLAIN_TYPES for each in _types(equation.invars))


def _is_small_scatter(equation: core.JaxprEqn) -> bool:
    """Whether it updates a few cells, or whole rows or planes. Other slices are faster in place."""
    array, indices, updates = _types(equation.invars)
    numbers = equation.params["dimension_numbers"]
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None:
        return False  # it applies a function
    if numbers.operand_batching_dims or math.prod(indices.shape[:-1]) > _MOST_WINDOWS:
        return False
    sizes = (n for axis, n in enumerate(array.shape) if axis not in numbers.inserted_window_dims)
    widths = (updates.shape[axis] for axis in numbers.update_window_dims)
    return all(width in (1, size) for width, size in zip(widths, sizes, strict=True))


def _is_small_product(equation: core.JaxprEqn) -> bool:
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    if len(summed) != 1 or batched:
        return False
    terms = _types(equation.invars)[0].shape[summed[0]]
    return terms <= _MOST_TERMS and terms * _types(equation.outvars)[0].size <= _MOST_PRODUCTS


def _scatter(
    combine: Combine,
    numbers: lax.ScatterDimensionNumbers,
    clips: bool,
    array: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
) -> jax.Array:
    window_axes = numbers.update_window_dims
    updates = jnp.moveaxis(updates, window_axes, range(-len(window_axes), 0))
    for at in np.ndindex(indices.shape[:-1]):
        given = dict(zip(numbers.scatter_dims_to_operand_dims, indices[at], strict=True))
        starts = [given.get(axis, 0) for axis in range(array.ndim)]
        window = jnp.expand_dims(updates[at], numbers.inserted_window_dims)
        array = _overlay(combine, clips, array, window, starts)
    return array


def _overlay(
    combine: Combine, clips: bool, array: jax.Array, window: jax.Array, starts: Sequence[Any]
) -> jax.Array:
    """`window` combined into `array`. One that sticks out is moved in if `clips`, or dropped."""
    inside = jnp.ones(array.shape, bool)
    for axis, (size, width) in enumerate(zip(array.shape, window.shape, strict=True)):
        start = _signed(starts[axis])
        start = jnp.clip(start, 0, size - width) if clips else start
        place = lax.broadcasted_iota(start.dtype, array.shape, axis)
        inside &= start == (place if width == 1 else 0)
    return jnp.where(inside, combine(array, window), array)


def _signed(index: Any) -> jax.Array:
    """As a signed integer of at least 32 bits. One that is out of range stays so."""
    index = jnp.asarray(index)
    if index.dtype.itemsize < 4:
        return index.astype(jnp.int32)
    signed = np.dtype(f"int{8 * index.dtype.itemsize}")
    return jnp.minimum(index, np.iinfo(signed).max).astype(signed)


def _product(left: int, right: int, dtype: np.dtype, a: jax.Array, b: jax.Array) -> jax.Array:
    """The sum over `a`'s axis `left` and `b`'s axis `right`."""
    columns, rows = (
        jnp.unstack(a.astype(dtype), axis=left),
        jnp.unstack(b.astype(dtype), axis=right),
    )
    terms = (x.reshape(x.shape + (1,) * y.ndim) * y for x, y in zip(columns, rows, strict=True))
    return functools.reduce(jnp.add, terms)
