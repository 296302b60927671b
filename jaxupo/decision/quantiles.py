"""Student-t and chi-squared quantiles for a traced level and traced degrees of freedom.

Solving for a quantile takes a loop, which would cost more than a short search. Each quantile is
instead a smooth function of the normal quantile z and of the degrees of freedom. A Chebyshev series
in the two, fitted to SciPy on first use, gives it to about float32 accuracy.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

_Z_MAX = 5.5  # past the highest float32 level below 1
_Z_TERMS = 28
_FREEDOM_TERMS = 14


def normal_critical(level: jax.Array) -> jax.Array:
    """The z for which a standard normal lies in [−z, z] with probability `level`."""
    return jnp.minimum(np.float32(np.sqrt(2)) * jax.lax.erf_inv(level.astype(jnp.float32)), _Z_MAX)


def t_critical(z: jax.Array, freedom: jax.Array) -> jax.Array:
    """The t quantile with the same tail as the normal quantile z ≥ 0, for `freedom` ≥ 1."""
    inverse = 1 / freedom.astype(jnp.float32)
    series = _evaluate(_t_series(), 2 * z / _Z_MAX - 1, 2 * jnp.sqrt(inverse) - 1)
    return z * jnp.exp(inverse * series)


def std_factor(z: jax.Array, freedom: jax.Array) -> jax.Array:
    """sqrt(freedom / χ²), at the χ² quantile with the same tail as the normal quantile z."""
    root = jax.lax.rsqrt(freedom.astype(jnp.float32))
    return jnp.exp(-0.5 * root * _evaluate(_chi_squared_series(), z / _Z_MAX, 2 * root - 1))


@functools.cache
def _t_series() -> np.ndarray:
    from scipy import special

    def scaled_log_ratio(x: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        z = (x + 1) / 2 * _Z_MAX
        return freedom * np.log(-special.stdtrit(freedom, special.ndtr(-z)) / z)

    return _fit(scaled_log_ratio)


@functools.cache
def _chi_squared_series() -> np.ndarray:
    from scipy import special

    def scaled_log_ratio(x: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        half, tail = freedom / 2, special.ndtr(-np.abs(x) * _Z_MAX)
        gamma = np.where(x < 0, special.gammaincinv(half, tail), special.gammainccinv(half, tail))
        return np.sqrt(freedom) * np.log(gamma / half)

    return _fit(scaled_log_ratio)


def _fit(function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Coefficients of `function(x, freedom)` in x and y = 2 / sqrt(freedom) − 1, on [−1, 1]."""
    x, y = chebyshev.chebpts1(_Z_TERMS), chebyshev.chebpts1(_FREEDOM_TERMS)
    values = function(x[:, None], (2 / (y[None] + 1)) ** 2)
    by_x = chebyshev.chebfit(x, values, _Z_TERMS - 1)
    return chebyshev.chebfit(y, by_x.T, _FREEDOM_TERMS - 1).astype(np.float32)


def _evaluate(coefficients: np.ndarray, x: jax.Array, y: jax.Array) -> jax.Array:
    """The series float[Y, X] at x, which usually is one level for all, and y, of any shape."""
    orders = jnp.arange(_Z_TERMS, dtype=jnp.float32).reshape(1, -1, *[1] * x.ndim)
    terms = jnp.cos(orders * jnp.arccos(x)[None, None])
    in_y = (coefficients.reshape(*coefficients.shape, *[1] * x.ndim) * terms).sum(axis=1)
    # Clenshaw's recurrence
    first, *others = jnp.unstack(in_y)
    later = latest = jnp.zeros_like(y)
    twice = 2 * y
    for coefficient in reversed(others):
        later, latest = coefficient + twice * later - latest, later
    return first + y * later - latest
