"""Each draw is a function of 32 bits, so its whole distribution can be compared with SciPy's."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxupo.problem import quantiles

# Evenly spaced in the normal's z, from the lowest bits to the highest.
BITS = (special.ndtr(np.linspace(-6.5, 6.5, 4001)) * 2**32).astype(np.uint32)
LEVELS = (BITS + 0.5) / 2**32
TAILS = np.minimum(LEVELS, 1 - LEVELS)
# How far a draw's true level may lie from its bits', as a share of the tail beyond it.
SHARE = np.select([TAILS > 1e-3, TAILS > 1e-6, TAILS > 1e-8], [1e-4, 1e-3, 2e-2], 0.2)


def full(value):
    return np.full(BITS.shape, value, np.float32)


def assert_are_quantiles(distribution, lower, upper, share=SHARE):
    """Each level lies between the CDF at `lower` and that at `upper`."""
    slack, is_low = share * TAILS, LEVELS < 0.5
    least = np.where(is_low, distribution.cdf(lower), distribution.sf(upper))
    most = np.where(is_low, distribution.cdf(upper), distribution.sf(lower))
    is_right = (least - slack <= TAILS) & (most + slack >= TAILS)
    assert is_right.all(), (distribution.args, TAILS[~is_right][:3], upper[~is_right][:3])


def test_poisson():
    for rate in np.float32([1e-9, 8, 8.001, 87, 88, *np.geomspace(1e-4, 1e9, 66), *range(1, 40)]):
        drawn = np.add(*quantiles.poisson(BITS, full(rate)), dtype=float)
        if rate < 1e6:  # SciPy's own tails fail beyond
            assert_are_quantiles(stats.poisson(float(rate)), drawn - 1, drawn)
        else:
            z = special.ndtri(LEVELS)
            expected = float(rate) + np.sqrt(float(rate)) * z + (z * z - 1) / 6
            assert np.abs(drawn - expected).max() < 0.6


@pytest.mark.parametrize("trials", [1, 2, 5, 16, 17, 31, 32, 33, 34, 40, 64, 200, 5000, 2**20])
def test_binomial(trials):
    chances = [2.0**-30, 2.0**-20, 2.0**-10, 1 - 2.0**-10, *np.arange(1, 32) / 32]
    for chance in chances:
        drawn = np.asarray(quantiles.binomial(BITS, full(trials), full(chance)), float)
        assert_are_quantiles(stats.binom(trials, chance), drawn - 1, drawn)


def test_what_is_certain():
    assert not np.add(*quantiles.poisson(BITS, full(0))).any()
    for trials in (0, 7, 50, 1e7):
        assert not quantiles.binomial(BITS, full(trials), full(0)).any()
        assert (quantiles.binomial(BITS, full(trials), full(1)) == trials).all()
    assert not quantiles.binomial(BITS, full(0), full(0.4)).any()


def test_gamma_from_a_shape_of_one():
    for shape in np.float32([*np.linspace(1, 3, 21), *np.geomspace(3, 1e5, 30)]):
        mean, y = np.asarray(quantiles.log_gamma_ratio(BITS, ~BITS, full(shape)), float)
        assert_are_quantiles(stats.gamma(float(shape)), mean * np.exp(y), mean * np.exp(y))


@pytest.mark.parametrize("shape", [1e-3, 0.1, 0.5, 0.999])
def test_gamma_below_a_shape_of_one(shape):
    bits = jax.random.bits(jax.random.key(0), (2, 400_000))
    drawn = quantiles.log_gamma_ratio(*bits, np.full(400_000, shape, np.float32))
    mean, y = np.asarray(drawn, float)
    levels = stats.loggamma(shape).cdf(np.log(mean) + y)
    assert stats.kstest(levels, "uniform").pvalue > 0.01
    for tail in (levels, 1 - levels):
        assert stats.binomtest((tail < 1e-3).sum(), len(tail), 1e-3).pvalue > 0.01


def test_counts_rise_with_their_parameters():
    bits, rates = np.meshgrid(BITS[::40], np.geomspace(0.01, 500, 400, dtype=np.float32))
    assert (np.diff(np.add(*quantiles.poisson(bits, rates)), axis=0) >= 0).all()
    drawn = quantiles.binomial(bits, np.full_like(rates, 60), rates / 500)
    assert (np.diff(drawn, axis=0) >= 0).all()
