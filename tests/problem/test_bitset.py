"""BitSet behaves like a Python set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxupo import BitSet, JaxupoError

every_size = pytest.mark.parametrize("size", [0, 1, 5, 31, 32, 33, 64, 100])


def sample(size, seed=0):
    members = set(np.flatnonzero(np.random.default_rng(seed).random(size) < 0.5).tolist())
    return members, BitSet.from_indices(size, members)


def assert_holds(bits, members):
    """Compares words, so that a stray bit beyond the size fails too."""
    assert bits.indices() == sorted(members)
    assert bits == BitSet.from_indices(bits.size, members)
    assert all(word.dtype == jnp.uint32 for word in bits.words)


@every_size
def test_set_algebra(size):
    (a, bits_a), (b, bits_b) = sample(size, 1), sample(size, 2)
    assert_holds(bits_a & bits_b, a & b)
    assert_holds(bits_a | bits_b, a | b)
    assert_holds(bits_a ^ bits_b, a ^ b)
    assert_holds(~bits_a, set(range(size)) - a)


@every_size
def test_counts(size):
    members, bits = sample(size)
    assert (len(bits), bits.count(), bits.count().dtype) == (size, len(members), jnp.int32)
    assert bits.count(range(0, size, 3)) == len(members & set(range(0, size, 3)))
    assert bits.count([]) == 0
    assert (bits.any(), bits.all()) == (bool(members), len(members) == size)
    assert (bits | ~bits).all() and not (bits & ~bits).any()


@every_size
@pytest.mark.parametrize("kind", [bool, np.bool_, jnp.asarray])
def test_flags_round_trip(size, kind):
    members, bits = sample(size)
    flags = [index in members for index in range(size)]
    assert [bool(flag) for flag in bits] == flags
    assert_holds(BitSet.from_flags(map(kind, flags)), members)


@every_size
def test_traced_indices_inside_and_outside(size):
    members, bits = sample(size)
    indices = range(-40, 140)
    read = jax.vmap(lambda index: bits[index])(np.array(indices))
    assert read.tolist() == [index in members for index in indices]
    for index in (-1, 0, 31, 32, size - 1, size, 200):
        inside = {index} & set(range(size))
        for kind in (lambda value: value, jnp.asarray):
            assert_holds(bits.set(kind(index), kind(True)), members | inside)
            assert_holds(bits.set(kind(index), kind(False)), members - inside)


@every_size
def test_shifts(size):
    members, bits = sample(size)
    for offset in (0, 1, -1, 31, -31, 32, -32, 33, -33, 70, -70, 200, -200):
        moved = {index + offset for index in members} & set(range(size))
        assert_holds(bits.shifted(offset), moved)


def test_it_is_a_pytree_with_the_same_dtypes_under_x64():
    with jax.enable_x64(True):
        members, bits = sample(40)
        after, count = jax.jit(lambda bits, at: (bits.set(at), bits.count()))(bits, 39)
        assert_holds(after, members | {39})
        assert count.dtype == jnp.int32


def test_bad_input():
    with pytest.raises(JaxupoError, match="Index 5 is outside 0 to 4"):
        BitSet.from_indices(5, [5])
    with pytest.raises(IndexError, match="Index -1 is outside 0 to 4"):
        BitSet.from_indices(5)[-1]
    with pytest.raises(JaxupoError, match="sizes 5 and 6"):
        BitSet.from_indices(5) | BitSet.from_indices(6)
