import jax
import numpy as np
import pytest

from jaxupo.compiler.rewriting import packing
from jaxupo.compiler.rewriting.requirements import Requirements


@pytest.mark.parametrize(("conditions", "items"), [(0, 5), (3, 32), (19, 170), (40, 4096)])
def test_an_item_is_kept_if_all_that_it_needs_holds(conditions, items):
    random = np.random.default_rng(0)
    needing, holds = random.random((conditions, items)) < 0.1, random.random((9, conditions)) < 0.7
    expected = ~(needing & ~holds[:, :, None]).any(axis=1)
    found = jax.jit(jax.vmap(Requirements(needing).met))(holds)
    np.testing.assert_array_equal(found, packing.fixed_words(expected))
    np.testing.assert_array_equal(packing.flags_of_words(found[0], items), expected[0])
