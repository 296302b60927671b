"""The race and its pooling, on arms whose returns are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxupo.problem.hashing import Stream, unit_interval
from jaxupo.search import race
from jaxupo.simulation.budget import Turn

STREAM = Stream(np.uint32(1), np.uint32(2))


def raced(means, batch, batches, entered=True):
    """Each return is its arm's mean and 100 times a uniform number that the scenario fixes."""

    def play(scenario, arms):
        return jnp.asarray(means)[arms] + 100 * unit_interval(scenario.world.bits(0))

    def one_batch(number, now):
        return race.play_batch(now, STREAM, Turn(number, batches), batch, play)

    def run():
        first = race.start(STREAM, np.full((1, len(means)), entered), jnp.float32, batch)
        return jax.lax.fori_loop(0, batches, one_batch, first).statistics(len(means))

    visits, mean, variance, _ = jax.device_get(jax.jit(run)())
    return visits, mean[:, 0], variance[:, 0]


@pytest.mark.parametrize("batch", [1, 7, 64])
def test_any_batch_compares_arms_on_common_scenarios(batch):
    means = np.random.default_rng(0).permutation(20).astype(np.float32) / 10
    visits, q, _ = raced(means, batch, 2000 // batch, entered=np.arange(20) != 4)
    assert visits[4] == 0 and visits[means.argmin()] < visits.max() / 8
    finalists = visits == visits.max()
    assert means[finalists].max() == np.delete(means, 4).max()
    assert np.ptp((q - means)[finalists]) < 1e-3
    assert np.ptp(np.delete(q - means, 4)) < 100 / visits.max()  # a last round may be cut short


def test_a_first_round_that_is_cut_short_visits_distinct_arms():
    visits, _, _ = raced(np.zeros(50, np.float32), 4, 3)
    assert sorted(visits) == [0] * 38 + [1] * 12 and visits[12:].any()


def test_millions_of_returns_lose_no_precision():
    def add(_, moments):
        return moments.added(np.int32([0, 1] * 8), np.float32([1000.1, 0, 1000.1, 0.7] * 4))

    empty = race.Moments(np.zeros(2, np.int32), *np.zeros((4, 2), np.float32))
    visits, mean, _, squares, _ = jax.jit(lambda: jax.lax.fori_loop(0, 2**18, add, empty))()
    assert visits.tolist() == [2**21] * 2
    np.testing.assert_allclose(mean, np.float32([1000.1, 0.35]), rtol=2e-7)
    np.testing.assert_allclose(squares / 2**21, [0, 0.35**2], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("batch", [3, 64])
def test_an_incumbent_stays_however_bad_and_each_gain_is_over_its_return_in_that_scenario(batch):
    means, batches = np.arange(10, dtype=np.float32), 600 // batch

    def play(scenario, arms):
        return jnp.asarray(means)[arms] + 100 * unit_interval(scenario.world.bits(0))

    def one_batch(number, now):
        return race.play_batch(now, STREAM, Turn(number, batches), batch, play)

    first = race.start(STREAM, np.ones((2, 5), bool), jnp.float32, batch, jnp.int32(6))
    last = jax.jit(lambda: jax.lax.fori_loop(0, batches, one_batch, first))()
    visits, (total, squares) = last.moments.visits, last.incumbent.gains
    assert np.flatnonzero(last.is_active).tolist() == [6, 8, 9] and visits[6] == visits.max()
    np.testing.assert_allclose(total / visits, means - 6, atol=1e-4)
    np.testing.assert_allclose(squares / visits, (means - 6) ** 2, atol=1e-3)
