"""The intervals that the rule compares, against SciPy's."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxupo
from jaxupo.agents import make_settings
from jaxupo.decision.grouping import compared_intervals
from tests.plain import aupo

pytestmark = pytest.mark.usefixtures("strict_ranks")

VISITS = np.array([*range(2, 40), 50, 100, 333, 1000, 10**4, 10**5, 10**6, 2**24])
STD = 3.0


@jax.jit
def _intervals(visits, variance, level, min_samples):
    statistics = jaxupo.RootStatistics(visits, 0 * variance[:, None], variance[:, None])
    settings = make_settings(depth=0, confidence=level, min_samples=min_samples)
    return compared_intervals(statistics, settings)


def intervals(level, visits=VISITS, std=STD, min_samples=0):
    """The mean and std intervals of samples with mean 0, each as [2, A]."""
    variance = np.full(len(visits), std**2, np.float32)
    found = _intervals(visits.astype(np.int32), variance, np.float32(level), min_samples)
    return np.array(found["mean"])[..., 0], np.array(found["std"])[..., 0]


@pytest.mark.parametrize("level", [0.01, 0.2, 0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 0.9999])
def test_intervals_equal_scipys(level):
    (mean, std), level = intervals(level), float(np.float32(level))
    expected = stats.t.interval(level, VISITS - 1, scale=STD / np.sqrt(VISITS))
    np.testing.assert_allclose(mean, expected, rtol=1e-4)
    chi_squared = np.array(stats.chi2.interval(level, VISITS - 1))[::-1]
    np.testing.assert_allclose(std, STD * np.sqrt((VISITS - 1) / chi_squared), rtol=1e-4)


def test_level_zero_gives_points_and_level_one_the_whole_line():
    mean, std = intervals(0)
    assert np.all(mean == 0) and np.all(std == STD)
    assert np.all(np.swapaxes(intervals(1), 1, 2) == aupo.WHOLE_LINE)
    assert np.all(np.swapaxes(intervals(1, std=0.0), 1, 2) == aupo.WHOLE_LINE)


def test_one_visit_gives_points():
    assert not np.any(intervals(0.99, np.ones_like(VISITS), std=0.0))


def test_too_few_visits_give_the_whole_line():
    for low, high in intervals(0.9, min_samples=10):
        assert np.array_equal((low == -np.inf) & (high == np.inf), VISITS < 10)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_kurtosis_interval_follows_its_formula(scale):
    rng = np.random.default_rng(0)
    actions = np.repeat(np.arange(5), [1, 2, 4, 30, 300])
    returns = np.float32(scale * rng.exponential(size=len(actions)) ** 2)
    low, high = kurtosis_intervals()(actions, returns)
    for action, values in aupo.by_action(actions, returns).items():
        expected = aupo.std_interval(values, 0.99, kind="kurtosis")
        found = low[action, 0], high[action, 0]
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4 * scale)


@functools.cache
def kurtosis_intervals():
    settings = make_settings(depth=0, confidence=0.99, std_interval="kurtosis")

    def of_std(actions, returns):
        statistics = jaxupo.root_statistics(actions, np.zeros((len(actions), 0)), returns, 5)
        return compared_intervals(statistics, settings)["std"]

    return jax.jit(of_std)
