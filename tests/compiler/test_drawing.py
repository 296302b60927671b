"""`jax.random`'s looping samplers, as users write them and as a search runs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

from jaxupo.compiler.lanes.hoisting import hoist_random, jaxpr_of
from jaxupo.compiler.rewriting.unrolling import unrolled
from jaxupo.problem.hashing import Stream

STREAM, THREE = Stream(np.uint32(0), np.uint32(0)), np.float32(3)
SHAPES = np.float32([0.4, 1, 2])


def in_a_search(function, count=50_000, unrolls=False):
    """`function(key, 3)` for many keys, and whether it has neither loops nor threefry."""
    hoisted = hoist_random(function, STREAM, THREE)
    call = unrolled(hoisted, STREAM, THREE) if unrolls else hoisted
    streams = Stream(*random.bits(random.key(0), (2, count)))
    lowered = jax.jit(jax.vmap(call, (0, None))).lower(streams, THREE)
    text = str(jaxpr_of(hoisted))
    is_slow = any(name in text for name in ("while", "random_gamma", "random_poisson"))
    return lowered.compile()(streams, THREE), not is_slow and "threefry" not in lowered.as_text()


def assert_follows(drawn, distribution):
    """For counts too, whose levels are spread evenly over each step of the CDF."""
    drawn = np.asarray(drawn, float)
    levels = distribution.cdf(drawn)
    if hasattr(distribution, "pmf"):
        levels -= np.random.default_rng(0).random(drawn.shape) * distribution.pmf(drawn)
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3
    if levels.ndim > 1:
        correlations = np.corrcoef(levels.reshape(len(levels), -1).T)
        assert np.abs(np.triu(correlations, 1)).max() < 4 / np.sqrt(len(levels))


def in_a_branch(key, x):
    return lax.cond(x > 0, jax.jit(lambda: random.poisson(key, x)), lambda: 0)


def in_a_loop(key, x):
    return lax.map(lambda key: random.poisson(key, x), random.split(key))


def beside_other_draws(key, x):
    first, second = random.split(key)
    return random.poisson(first, x) + (random.exponential(second) * 0 + random.poisson(second, 20))


DRAWS = {
    "poisson": (random.poisson, stats.poisson(3)),
    "a constant": (lambda key, x: random.poisson(key, 25, (2, 2), np.int16), stats.poisson(25)),
    "rates": (lambda key, x: random.poisson(key, x * SHAPES), stats.poisson(3 * SHAPES)),
    "in a branch": (in_a_branch, stats.poisson(3)),
    "in a loop": (in_a_loop, stats.poisson(3)),
    "beside other draws": (beside_other_draws, stats.poisson(23)),
    "mapped": (
        lambda key, x: jax.vmap(random.poisson)(random.split(key, 3), x * SHAPES),
        stats.poisson(3 * SHAPES),
    ),
    "binomial": (lambda key, x: random.binomial(key, 20 * x, 1 / x), stats.binom(60, 1 / 3)),
    "whole trials": (lambda key, x: random.binomial(key, 7, 0.8, (2,)), stats.binom(7, 0.8)),
    "mapped keys": (
        lambda key, x: jax.vmap(lambda key: random.binomial(key, x, 0.3))(random.split(key)),
        stats.binom(3, 0.3),
    ),
    "multinomial": (
        lambda key, x: random.multinomial(key, 10 * x, SHAPES / 3.4)[1],
        stats.binom(30, 1 / 3.4),
    ),
    "gamma": (lambda key, x: random.gamma(key, x * SHAPES / 3), stats.gamma(SHAPES)),
    "beta": (lambda key, x: random.beta(key, x, 0.7), stats.beta(3, 0.7)),
    "dirichlet": (lambda key, x: random.dirichlet(key, x * SHAPES)[1], stats.beta(3, 7.2)),
    "t": (random.t, stats.t(3)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_is_fast_and_has_its_distribution(name):
    function, distribution = DRAWS[name]
    drawn, is_fast = in_a_search(function)
    assert is_fast
    assert drawn.dtype == jax.eval_shape(function, random.key(0), THREE).dtype
    assert_follows(drawn, distribution)


@pytest.mark.parametrize("name", ["beside other draws", "dirichlet"])
def test_it_unrolls(name):
    function, distribution = DRAWS[name]
    assert_follows(in_a_search(function, unrolls=True)[0], distribution)


@pytest.mark.parametrize("name", ["poisson", "binomial", "beta"])
def test_with_64_bits(name):
    function, distribution = DRAWS[name]
    with jax.enable_x64():
        streams = Stream(*random.bits(random.key(0), (2, 50_000), np.uint32))
        hoisted = hoist_random(function, STREAM, THREE)
        assert "while" not in str(jaxpr_of(hoisted))
        assert_follows(jax.jit(jax.vmap(hoisted, (0, None)))(streams, THREE), distribution)


def test_parameters_out_of_range_give_what_jax_gives():
    def edges(key, x):
        trials = jnp.array([-1, np.nan, np.inf, np.inf, 5, 5, 5, 0, 2.9])
        chances = jnp.array([0.5, 0.5, 0.2, 0.9, -0.1, 1.1, np.nan, 0.5, 1])
        return (
            random.poisson(key, jnp.array([0, -1, np.nan])),
            random.binomial(key, trials, chances),
            random.gamma(key, jnp.array([0, np.nan, np.inf])),
        )

    drawn, is_fast = in_a_search(edges, 1)
    assert is_fast
    for ours, theirs in zip(drawn, jax.jit(edges)(random.key(0), THREE), strict=True):
        np.testing.assert_array_equal(ours[0], theirs)


@pytest.mark.parametrize("sampler", [random.poisson, random.gamma])
@pytest.mark.parametrize("source", ["made", "closed over", "alone"])
def test_what_a_model_draws_from_a_key_of_its_own_stays_the_same(sampler, source):
    outer = random.key(7)

    def fixed(x):
        key = random.fold_in(outer if source == "closed over" else random.key(7), x.astype(int))
        return sampler(key, 30 * x), random.bits(key) % 1000

    def step(key, x):
        drawn = sampler(key, x)
        return x if source == "alone" else drawn, fixed(x)

    (_, ours), _ = in_a_search(step, 1)
    np.testing.assert_allclose(np.ravel(ours), jax.jit(fixed)(THREE), rtol=1e-6)


@pytest.mark.parametrize("sampler", [random.poisson, lambda key, x: random.binomial(key, x, 0.5)])
def test_draws_that_share_a_key_under_vmap_stay_equal(sampler):
    drawn, _ = in_a_search(lambda key, x: jax.vmap(sampler, (None, 0))(key, jnp.full(2, x)), 100)
    assert (drawn[:, 0] == drawn[:, 1]).all()
    assert drawn.std() > 0.5
