"""Poisson, binomial and gamma draws, each as the quantile of 32 random bits.

JAX's samplers loop until a proposal is accepted, so all lanes wait for the unluckiest, and on a GPU
each pass waits for the host. These are straight-line arithmetic. Equal bits also give draws that
move together with the parameters, which pairs the actions of a scenario.

They are right to about float32's rounding, in tails down to 2**-32. `scripts/fit_quantiles.py` fits
the series. All functions are elementwise, on arrays of one shape.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

FIRST_COUNTS = 16  # whose probabilities are always summed. The series serve the others.
MOST_COUNTS = 32  # that a SMALL_MEAN can reach
SMALL_MEAN = 8

_BELOW_ONE = (1 - 2.0**-24) / 2**31  # scales 31 bits, so that rounding cannot give 1
_NORMAL_ABOVE = (3.21983991, 9.31100783, 2.62222576, 0.0963019283)
_NORMAL_BELOW = (1, 5.6234977, 4.64512665, 0.72038307, 0.0156700258)
_GAMMA_ABOVE = (
    (0, -0.333320854, -0.152586618, -0.0204707955, 0.00117805792),
    (0, -0.0974194158, 0.00145890306, 0.00538398579),
    (-0.166671444, -0.0831575773, -0.0110189162, -0.000797487197),
    (-0.0903716525, -0.0102242222, 0.00222000888),
    (-0.0274777817, -0.0025346454, -0.000229124836),
    (-0.00399317369, 3.97895773e-05),
    (-0.00038555897, -2.6385305e-06),
    (-8.61933864e-06,),
    (-2.50057586e-07,),
)
_GAMMA_BELOW = (
    (1, 0.349821078, 0.0301423794, -0.00156241845),
    (0.708913349, 0.111512645, -0.00501484089),
    (0.26083225, 0.0244373242, 0.000215838473),
    (0.0530876259, 0.00193737229),
    (0.00669435571, 8.80312002e-05),
    (0.000442362604,),
    (1.35835453e-05,),
)
_CORRECTION = (
    (0, (-0.333333252, -0.0119341129, -0.00175998963), 0, (0.00374182229, 0.000581282719), 0,
     (0.00663131015,)),
    ((0, -0.0625340611, 0.0024091961), 0, (0.0347600911, 0.00137060772), 0, (-0.000648482728,)),
    (0, (0, 0.00405761897, 0.00388005792), 0, (-0.00330944434, -0.00309404079), 0,
     (0.000131691545,)),
    ((0, 0, 0.00128833473), 0, (0, -0.000313198018), 0, (0.000104712299,)),
    (0, (0, 0, 0.000108650795), 0, (0, 0.00034121314), 0, (-0.000384923061,)),
)  # fmt: skip
_GUESS = ((0, 0.166666667), (-0.0237496589, 0, 0.00622768618), (0, 0.0051804604))
_ATANH = tuple(2 / power for power in range(3, 23, 2))


@jax.jit
def poisson(bits: jax.Array, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two whole floats that add up to the draw, since one could not hold every large count."""
    masses = _masses(lax.exp(-rate), lambda count: rate * (1 / count))
    return _count(bits, rate, masses)


@jax.jit
def binomial(bits: jax.Array, trials: jax.Array, chance: jax.Array) -> jax.Array:
    """A whole float, for a whole and finite number of trials."""
    is_mirrored = chance > 0.5
    bits, chance = lax.select(is_mirrored, ~bits, bits), lax.min(chance, 1 - chance)
    odds, none = chance / (1 - chance), lax.exp(trials * lax.log1p(-chance))
    weight = odds * (trials + 1)
    masses = _masses(none, lambda count: weight * (1 / count) - odds)
    drawn = lax.min(lax.add(*_count(bits, trials * chance, masses, trials, chance)), trials)
    return lax.select(is_mirrored, trials - drawn, drawn)


@jax.jit
def log_gamma_ratio(bits: jax.Array, more_bits: jax.Array, shape: jax.Array) -> Any:
    """`(mean, y)`, where `mean * exp(y)` is the draw. Its logarithm is then exact too."""
    # Gamma(a) is Gamma(a + 1) times a uniform draw to the power of 1 / a.
    is_small = shape < 1
    mean = lax.select(is_small, shape + 1, shape)
    spread = lax.rsqrt(mean)
    t, variance = _normal(*_tail(bits, shape.dtype)) * spread, spread * spread
    y = t + _series(_GAMMA_ABOVE, t, variance) / _series(_GAMMA_BELOW, t, variance)
    uniform = ((more_bits >> 1).astype(np.int32).astype(shape.dtype) + 0.5) * _BELOW_ONE
    return mean, lax.select(is_small, y + lax.log(uniform) / shape, y)


def _series(terms: Any, *variables: Any) -> Any:
    """A polynomial whose tuples are nested by the power of each variable."""
    if not isinstance(terms, tuple):
        return terms
    total = _series(terms[-1], *variables[1:])
    for term in terms[-2::-1]:
        total = total * variables[0]
        total = total + _series(term, *variables[1:]) if term else total
    return total


def _tail(bits: jax.Array, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """Whether the draw is above the median, and the probability beyond it, in (0, 1/2]."""
    is_upper = bits >= np.uint32(2**31)
    rank = lax.select(is_upper, ~bits, bits).astype(np.int32)
    return is_upper, (rank.astype(dtype) + 0.5) * 2.0**-32


def _normal(is_upper: jax.Array, tail: jax.Array) -> jax.Array:
    root = lax.sqrt(-2 * lax.log(tail))
    z = root - _series(_NORMAL_ABOVE, root) / _series(_NORMAL_BELOW, root)
    return lax.select(is_upper, z, -z)


def _masses(none: jax.Array, ratio: Callable[[int], jax.Array]) -> list[jax.Array]:
    """The probabilities of the counts from 0, given each one's `ratio` to the one before."""
    return list(itertools.accumulate(map(ratio, range(1, MOST_COUNTS + 1)), lax.mul, initial=none))


def _count(
    bits: jax.Array, mean: jax.Array, masses: list[jax.Array], trials: Any = None, chance: Any = 0
) -> tuple[jax.Array, jax.Array]:
    """A binomial draw with a chance of at most 1/2, or without `trials` its limit."""
    is_upper, tail = _tail(bits, mean.dtype)
    # A sum from 0 upward cannot resolve a thin upper tail, so that is summed from its far end.
    rising = _sums_below(masses[:FIRST_COUNTS], lax.select(is_upper, 1 - tail, tail))
    falling = MOST_COUNTS - _sums_below(masses[:0:-1], tail)
    is_small = (mean <= SMALL_MEAN) | (trials is not None and trials <= MOST_COUNTS)
    summed = lax.select(is_small & is_upper, falling, rising).astype(mean.dtype)
    is_summed = is_small | (rising < FIRST_COUNTS)
    base, offset = _large_count(_normal(is_upper, tail), mean, trials, chance)
    return jnp.where(is_summed, 0, base), lax.select(is_summed, summed, offset)


def _sums_below(masses: Iterable[jax.Array], level: jax.Array) -> Any:
    return sum((total < level).astype(np.int32) for total in itertools.accumulate(masses))


def _large_count(z: jax.Array, mean: jax.Array, trials: Any, chance: Any) -> Any:
    """A Cornish-Fisher guess leaves two counts, and the CDF between them decides."""
    spread, skew = lax.sqrt(jnp.maximum(mean * (1 - chance), 1)), 1 - 2 * chance
    base = lax.floor(mean)
    guess = (mean - base) + spread * z + z * z * _series(_GUESS, z / spread, skew) + (1 - skew / 6)
    offset = lax.max(lax.floor(guess), FIRST_COUNTS + 1 - base)
    offset = offset if trials is None else lax.min(offset, trials - base)
    count, excess = base + offset, offset - (mean - base) - chance
    # The signed root of the deviance is nearly normal, far into the tails.
    deviance = _deviance(count, excess)
    others: Any = 0
    if trials is not None:
        rest = jnp.maximum(trials + 1 - count, 1)
        deviance, others = deviance + _deviance(rest, -excess), 1 / rest
    root = lax.sqrt(2 * deviance)
    root, variance = lax.select(excess < 0, -root, root), 1 / count + others
    edge = root + _series(_CORRECTION, root, (1 / count - others) * lax.rsqrt(variance), variance)
    return base, lax.select(z < edge, offset - 1, offset)


def _deviance(count: jax.Array, excess: jax.Array) -> jax.Array:
    """`count * log(count / mean) - excess`, where `excess = count - mean`, without cancelling."""
    ratio = excess / (2 * count - excess)
    return ratio * (excess + count * ratio * ratio * _series(_ATANH, ratio * ratio))
