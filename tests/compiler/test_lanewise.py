import jax
import numpy as np
import pytest

from jaxupo.compiler.lanes import lanewise


@pytest.mark.parametrize(("count", "lanes"), [(1, 1), (3, 1), (2, 2), (11, 6), (40, 4)])
def test_runs_are_read_whole_up_to_the_last_that_is_allowed(count, lanes):
    array = np.arange((50 + count + count * lanes) * 2, dtype=np.float32).reshape(-1, 2)
    first = np.arange(50, 50 - lanes, -1, dtype=np.int32)
    columns = jax.jit(lanewise.take_runs, static_argnums=2)(array, first, count)
    np.testing.assert_array_equal(np.stack(columns, -1), array[first + np.arange(count)[:, None]])


@pytest.mark.parametrize("lanes", [1, 6, 7, 12])
def test_every_lane_writes(lanes):
    index = np.random.default_rng(0).permutation(20)[:lanes].astype(np.int32)
    values, array = np.arange(1.0, 2 * lanes + 1).reshape(-1, 2), np.zeros((20, 2))
    written = jax.jit(lanewise.put)(array.copy(), index, values)
    array[index] = values
    np.testing.assert_array_equal(written, array)
