"""Float operations that round as they are written.

XLA multiplies by the reciprocal of a divisor that is a constant or a broadcast, regroups constants
and chains of divisions, and fuses a product into a sum. It drops an `optimization_barrier` before
the last of these rewrites. So an operand is hidden behind a select that changes no value.
"""

from typing import Any

import jax
import numpy as np
from jax import lax


def rounded(x: jax.Array) -> jax.Array:
    """`x`, whose last operation XLA cannot merge with the next."""
    return lax.select(lax.ne(x, x), lax.full_like(x, np.nan), x)


def true_quotient(dividend: Any, divisor: Any) -> jax.Array:
    """The correctly rounded quotient of floats."""
    # The sum depends on both, so neither select is a constant or a broadcast unless both are.
    # Where it is NaN, so is the quotient.
    total = lax.add(dividend, divisor)
    is_nan = lax.ne(total, total)
    operands = (jax.numpy.broadcast_to(x, total.shape) for x in (dividend, divisor))
    return lax.div(*(lax.select(is_nan, total, x) for x in operands))


def has_exact_reciprocal(divisor: Any) -> bool:
    """Whether all entries are powers of two, and far from the ends of float32's range."""
    fraction, exponent = np.frexp(np.abs(np.asarray(divisor, float)))
    return bool(np.all((fraction == 0.5) & (np.abs(exponent) < 64)))
