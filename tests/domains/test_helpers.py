"""The tables and the packing that the domains share."""

import jax
import numpy as np
import pytest

from jaxupo import BitSet
from jaxupo_domains._packing import Packing, full
from jaxupo_domains._tables import lookup, lookup_int, lookup_set


def read_all(function, length):
    return jax.vmap(function)(np.arange(length, dtype=np.int32))


@pytest.mark.parametrize("table", [[2.5], [1, 2, 3], [1, 2] * 5, [0, 0, 0, 0, 7], [*range(11)]])
def test_lookup(table):
    assert read_all(lambda index: lookup(table, index), len(table)).tolist() == table


@pytest.mark.parametrize("spread", [1, 2, 4, 16, 256, 60_000])
def test_lookup_int(spread):
    table = (np.random.default_rng(0).integers(spread, size=40) - 3).tolist()
    assert read_all(lambda index: lookup_int(table, index), len(table)).tolist() == table


def test_lookup_set():
    table = [[], [0, 39], [31, 32], [5], [0, 39]]
    assert [lookup_set(table, 40, jax.numpy.int32(at)).indices() for at in range(5)] == table


def test_packing_keeps_fields_apart():
    packing = Packing.up_to((5, True, full(40), (0, 2**20 - 1)))
    for fields in [
        (5, False, BitSet.from_indices(40, [0, 31, 39]), (0, 2**20 - 1)),
        (0, True, ~BitSet.from_indices(40), (0, 0)),
    ]:
        state = packing.pack(fields)
        assert len(state.words) == 3
        assert state.unpack() == fields
