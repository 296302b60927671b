"""Root statistics from anybody's trajectories."""

import jax
import numpy as np
import pytest

import jaxupo
from jaxupo import JaxupoError

pytestmark = pytest.mark.usefixtures("strict_ranks")

KEY = jax.random.key(0)


@pytest.mark.parametrize(("centre", "spread"), [(0, 1), (10_000, 0.05), (1e-6, 1e-7), (-6e9, 1e7)])
def test_moments_equal_numpys_in_float64(centre, spread):
    rng = np.random.default_rng(0)
    actions = np.array([3, *rng.integers(-1, 2, 5000)])
    values = rng.normal(centre, spread, (len(actions), 3)).astype(np.float32)
    values[actions == -1] = np.nan  # padding may hold anything
    statistics = jax.device_get(jaxupo.root_statistics(actions, values[:, :2], values[:, 2], 4))
    for action in (0, 1):
        own = values[actions == action].astype(np.float64)
        assert statistics.visits[action] == len(own)
        np.testing.assert_allclose(statistics.mean[action], own.mean(0), 3e-7, 1e-5 * spread)
        np.testing.assert_allclose(statistics.variance[action], own.var(0, ddof=1), rtol=1e-4)
    assert statistics.visits[2:].tolist() == [0, 1]
    np.testing.assert_array_equal(statistics.mean[2:], [[0, 0, 0], values[0]])
    assert not statistics.variance[2:].any()


def test_plain_lists_of_whole_numbers_are_trajectories():
    statistics = jaxupo.root_statistics([1, 1], [[1], [2]], [3, 6], 2)
    assert statistics.mean.tolist() == [[0, 0], [1.5, 4.5]]
    assert statistics.variance.tolist() == [[0, 0], [0.5, 4.5]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [[1.0], [1.0, 2.0]], [1.0, 1.0], 2), "Pad short"),
        (([0, 1], [1.0, 2.0], [1.0, 1.0], 2), r"rewards \[N, D\]"),
        (([0, 1], [[1.0], [2.0]], [1.0], 2), r"returns \[N\]"),
        (([0.0, 1.0], [[1.0], [2.0]], [1.0, 1.0], 2), "must be integers"),
        (([0, 2], [[1.0], [2.0]], [1.0, 1.0], 2), "Raise num_actions"),
        (([0], [[1.0]], [1.0], 0), "num_actions"),
    ],
)
def test_bad_trajectories_are_refused(arguments, message):
    with pytest.raises(JaxupoError, match=message):
        jaxupo.root_statistics(*arguments)


def test_bad_calls_of_a_rule_are_refused():
    statistics = jaxupo.root_statistics([1, 1], [[1], [2]], [3, 6], 2)
    with pytest.raises(JaxupoError, match="Did you mean 'confidence'"):
        jaxupo.aupo(KEY, statistics, confidense=0.5)
    with pytest.raises(JaxupoError, match="needs the samples"):
        jaxupo.aupo(KEY, statistics._replace(samples=None), grouping="ks", threshold=0.5)
    with pytest.raises(JaxupoError, match="vmap"):
        jaxupo.greedy(KEY, jax.tree.map(lambda leaf: leaf[None], statistics))
    with pytest.raises(JaxupoError, match="group_probability must be"):
        jaxupo.random_abs(KEY, statistics, 1.5)
