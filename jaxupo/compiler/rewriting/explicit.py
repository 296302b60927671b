"""Quotients and products, written as XLA computes them for a single state.

XLA multiplies by the reciprocal of a divisor that is a constant and, in some versions, of a
broadcast of a value with no other use. It turns a product with booleans into a select. Across
lanes more operands are broadcasts, and in scalar code none is and more are constants. The results
would then differ from those of `jit(step)`.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxupo.compiler.rewriting.origins import Origin, Source, long_axes, repeats_in
from jaxupo.compiler.rewriting.rounding import true_quotient

Form = Callable[..., Any]  # takes an equation's inputs, and gives its outputs


def form_for_lanes(equation: core.JaxprEqn, operands: Sequence[Origin]) -> Form | None:
    """Only operands that are broadcasts, or that the lanes share, look different across lanes."""
    if _is_float(equation, "div") and operands[1].source != Source.CONSTANT:
        if _takes_reciprocal(equation, operands):
            return _reciprocal_form(equation, operands)
        is_shared = operands[1].source == Source.SHARED
        return true_quotient if is_shared or repeats_in(equation, operands)[1] else None
    if _is_inner_product(equation) and any(origin.is_flag for origin in operands):
        place = 0 if operands[0].is_flag else 1
        return lambda *factors: _switched(place, *factors).sum()
    flag = _flag_factor(equation, operands)
    if flag is not None and operands[flag].source != Source.ARGUMENT:
        return functools.partial(_switched, flag)
    return None


def form_for_scalars(equation: core.JaxprEqn, operands: Sequence[Origin]) -> Form | None:
    """The quotients and products that are left must then be those of IEEE 754."""
    if _is_float(equation, "div") and _takes_reciprocal(equation, operands):
        return _reciprocal_form(equation, operands)
    if (flag := _flag_factor(equation, operands)) is not None:
        return functools.partial(_switched, flag)
    return form_for_lanes(equation, operands)


def _is_float(equation: core.JaxprEqn, name: str) -> bool:
    if equation.primitive.name != name:
        return False
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    return len({each.dtype for each in types}) == 1 and jnp.issubdtype(types[0].dtype, jnp.floating)


def _is_inner_product(equation: core.JaxprEqn) -> bool:
    """XLA computes that of two vectors as a product and a sum."""
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    return _is_float(equation, "dot_general") and [each.ndim for each in types] == [1, 1, 0]


def _takes_reciprocal(equation: core.JaxprEqn, operands: Sequence[Origin]) -> bool:
    dividend, divisor = operands
    if divisor.source == Source.CONSTANT:
        return dividend.source != Source.CONSTANT
    above, below = repeats_in(equation, operands)
    is_broadcast = bool(below) and above not in (below, long_axes(equation.outvars[0]))
    return is_broadcast and not divisor.is_reused and _inverts_broadcasts()


@functools.cache
def _inverts_broadcasts() -> bool:
    """Some versions of XLA do. 41 times its rounded reciprocal is not 1."""

    def probe() -> bool:
        quotients = jax.jit(lambda x: x / x[1])(np.array([7, 41, 47, 55], np.float32))
        return bool(np.asarray(quotients)[1] != 1)

    with ThreadPoolExecutor(1) as outside:  # of whatever this thread is tracing
        return outside.submit(probe).result()


def _flag_factor(equation: core.JaxprEqn, operands: Sequence[Origin]) -> int | None:
    """The place of a factor that XLA turns into a select."""
    if _is_float(equation, "mul"):
        for place, repeats in enumerate(repeats_in(equation, operands)):
            if operands[place].is_flag and not repeats:
                return place
    return None


def _reciprocal_form(equation: core.JaxprEqn, operands: Sequence[Origin]) -> Form:
    is_flag = operands[0].is_flag and not repeats_in(equation, operands)[0]

    def product(dividend: jax.Array, divisor: jax.Array) -> jax.Array:
        factors = dividend, lax.div(lax.full_like(divisor, 1), divisor)
        return _switched(0, *factors) if is_flag else lax.mul(*factors)

    return product


def _switched(flag: int, *factors: jax.Array) -> jax.Array:
    return jnp.where(factors[flag] != 0, factors[1 - flag], 0)
