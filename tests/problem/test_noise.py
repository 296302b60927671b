"""Cheap draws are uniform, and independent across index, step and lane."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxupo import JaxupoError, Noise
from jaxupo.problem.hashing import Stream

COUNT = 2**16
RARE = 1e-6  # the level of each statistical test. This file makes hundreds of them.
RANGE = np.arange(COUNT, dtype=np.uint32)
ZEROS = np.zeros_like(RANGE)

KEYS = {
    "neighbouring seeds": lambda: jax.vmap(jax.random.key)(RANGE),
    "neighbouring first words": lambda: np.stack([RANGE, ZEROS], axis=1),
    "equal words": lambda: np.stack([RANGE, RANGE], axis=1),
    "high bits only": lambda: np.stack([ZEROS, RANGE << 16], axis=1),
    "split": lambda: jax.random.split(jax.random.PRNGKey(0), COUNT),
}
every_kind_of_key = pytest.mark.parametrize("keys", KEYS.values(), ids=KEYS)


def draw(function, keys=None):
    keys = KEYS["neighbouring seeds"]() if keys is None else keys
    return np.asarray(jax.vmap(lambda key: function(Noise(key)))(keys))


def assert_frequencies(values, probabilities):
    counts = np.bincount(values.astype(int), minlength=len(probabilities))
    assert stats.chisquare(counts, np.multiply(probabilities, len(values))).pvalue > RARE


def assert_independent(first, second):
    """The top four bits of both are jointly uniform, and so are the bottom four."""
    for shift in (28, 0):
        cells = (first >> shift & 15) * 16 + (second >> shift & 15)
        assert_frequencies(cells, [1 / 256] * 256)


@every_kind_of_key
def test_every_byte_is_uniform(keys):
    bits = draw(lambda noise: noise.bits(0), keys())
    for shift in (0, 8, 16, 24):
        assert_frequencies(bits >> shift & 255, [1 / 256] * 256)


@every_kind_of_key
def test_indices_are_independent(keys):
    bits = draw(lambda noise: noise.bits(np.array([0, 1, 2, 3, 32, 1024])), keys())
    for first, second in itertools.combinations(bits.T, 2):
        assert_independent(first, second)


@every_kind_of_key
def test_lanes_are_independent(keys):
    bits = draw(lambda noise: noise.bits(np.arange(2)), keys())
    for gap, index in itertools.product((1, 2, 128), (0, 1)):
        first, second = bits.reshape(-1, 2, gap, 2).swapaxes(0, 1)
        assert_independent(first[..., 0].ravel(), second[..., index].ravel())


@every_kind_of_key
@pytest.mark.parametrize("derive", [Stream.offset, Stream.fold])
def test_steps_are_independent(keys, derive):
    streams = jax.vmap(Stream.from_key)(keys())
    steps = [
        draw(lambda noise: noise.bits(np.arange(2)), derive(streams, step).words())
        for step in (0, 1, 2)
    ]
    for (first, second), (i, j) in itertools.product(
        itertools.combinations(steps, 2), [(0, 0), (0, 1), (1, 0)]
    ):
        assert_independent(first[:, i], second[:, j])


def test_one_key_gives_independent_draws_along_indices_and_steps():
    key = jax.random.key(0)
    by_step = draw(lambda noise: noise.bits(0), Stream.from_key(key).offset(RANGE).words())
    for bits in (np.asarray(Noise(key).bits(RANGE)), by_step):
        assert_independent(bits[::2], bits[1::2])


def test_distributions():
    uniform = draw(lambda noise: noise.uniform(0))
    assert uniform.min() >= 0 and uniform.max() < 1
    assert stats.kstest(uniform, "uniform").pvalue > RARE
    assert stats.kstest(draw(lambda noise: noise.normal(0)), "norm").pvalue > RARE
    assert_frequencies(draw(lambda noise: noise.bernoulli(0, 0.01)), [0.99, 0.01])
    assert_frequencies(draw(lambda noise: noise.integer(0, 7)), [1 / 7] * 7)
    shares = [0.2, 0.5, 0.3]
    assert_frequencies(draw(lambda noise: noise.categorical(0, shares)), shares)


@pytest.mark.parametrize("bits", [0, 2**32 - 1])
def test_extreme_bits_stay_in_range(bits, monkeypatch):
    monkeypatch.setattr(Noise, "bits", lambda self, index: jnp.uint32(bits))
    noise = Noise(jax.random.key(0))
    assert 0 <= noise.uniform(0) < 1
    assert noise.bernoulli(0, 1.0) and not noise.bernoulli(0, 0.0)
    assert np.isfinite(noise.normal(0))
    for count in (1, 3, 7, 4096):
        assert noise.integer(0, count) == (count - 1 if bits else 0)


@pytest.mark.parametrize("chance", [0.0, 1e-9, 0.05, 0.25, 1 - 2**-24, 1 - 1e-9, 1.0, -0.5])
def test_a_constant_chance_draws_as_a_traced_one_on_both_sides_of_its_edge(chance, monkeypatch):
    bits = np.clip(int(chance * 2**32) + np.arange(-600, 600), 0, 2**32 - 1).astype(np.uint32)
    monkeypatch.setattr(Noise, "bits", lambda self, index: jnp.asarray(bits))
    noise, expected = Noise(jax.random.key(0)), (bits >> 8) / 2**24 < float(np.float32(chance))
    for given in (chance, jnp.asarray(chance)):
        np.testing.assert_array_equal(noise.bernoulli(0, given), expected)


def test_raw_and_typed_keys_and_all_kinds_of_index_agree():
    typed, raw = Noise(jax.random.key(7)), Noise(jax.random.PRNGKey(7))
    expected = [int(typed.bits(index)) for index in range(3)]
    assert raw.bits(np.arange(3)).tolist() == expected
    assert [int(jax.jit(raw.bits)(index)) for index in range(3)] == expected


def test_every_word_of_a_longer_key_counts():
    keys = jax.random.wrap_key_data(np.eye(5, 4, dtype=np.uint32), impl="rbg")
    assert len(set(draw(lambda noise: noise.bits(0), keys))) == 5


def test_x64_changes_no_draw():
    def draws():
        noise = Noise(jax.random.key(7))
        values = noise.uniform(0), noise.normal(1), noise.integer(2, 6), noise.bernoulli(3, 0.5)
        return [(value.dtype, value.item()) for value in (*values, noise.categorical(4, [0.5] * 2))]

    expected = draws()
    with jax.enable_x64(True):
        assert draws() == expected


@pytest.mark.parametrize("key", [0, None, np.zeros(2), np.zeros((3, 2), np.uint32)])
def test_anything_but_one_key_is_refused(key):
    with pytest.raises(JaxupoError, match="Expected one JAX key"):
        Noise(key)
