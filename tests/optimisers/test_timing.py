"""Removing and repeating stretches of a sequence, against plain lists."""

import jax.numpy as jnp
import pytest

from jaxupo.optimisers import timing


@pytest.mark.parametrize("repeats", [timing.REMOVED, 0, 1, timing.ENDLESS])
@pytest.mark.parametrize(("start", "count"), [(0, 1), (2, 3), (8, 4)])
def test_a_stretch_is_played_so_many_more_times(start, count, repeats):
    old = [*range(10), *[9] * 10]  # the last step goes on
    new = old[:start] + old[start : start + count] * min(1 + repeats, 10) + old[start + count :]
    assert timing.sources(jnp.arange(10), start, count, repeats).tolist() == new[:10]
