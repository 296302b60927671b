"""A model's indexed updates and small products are rewritten, and give what JAX's own give."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxupo.compiler.lanes.hoisting import hoist
from jaxupo.compiler.lanes.kernels import fits_one_kernel

pytestmark = pytest.mark.usefixtures("strict_ranks")

GRID = np.arange(20, dtype=np.float32).reshape(4, 5) - 7
# Every pair of indices: in range, negative, and past either end.
FIRST, SECOND = np.int32(list(itertools.product([-9, *range(-5, 7), 2**31 - 1], repeat=2))).T
WINDOW = lax.ScatterDimensionNumbers((0, 1), (), (0, 1))

REWRITTEN = {
    "cell": lambda x, i, j: x.at[i, j].set(-x[0, 1]),
    "row": lambda x, i, j: x.at[i].add(x[1]),
    "column": lambda x, i, j: x.at[:, j].multiply(x[:, 0]),
    "clipped": lambda x, i, j: x.at[i, j].min(-50, mode="clip"),
    "unwrapped": lambda x, i, j: x.at[i, j].subtract(3, wrap_negative_indices=False),
    "repeated indices": lambda x, i, j: x.at[jnp.stack([i, j, i])].add(x[:3]),
    "columns": lambda x, i, j: x.at[:, jnp.stack([i, j])].add(x[:, :2]),
    "booleans": lambda x, i, j: (x > 0).at[i].set(x[0] > -5).at[1, j].max(True),
    "small indices": lambda x, i, j: jnp.zeros(200).at[(i * 30).astype(jnp.uint8)].set(1),
    "unsigned": lambda x, i, j: lax.scatter_add(x, jnp.uint32([i, j]), x[:1], WINDOW, mode="clip"),
    "window": lambda x, i, j: lax.scatter_add(x, jnp.stack([i, j]), x[:1], WINDOW, mode="drop"),
    "matrix by vector": lambda x, i, j: x @ x[i],
    "vector by matrix": lambda x, i, j: x[:, j] @ x,
    "matrices": lambda x, i, j: jnp.einsum("ab,ac->cb", x[:, :3] + j % 3, x),
    "integer product": lambda x, i, j: x.astype(jnp.int8) @ x[i].astype(jnp.int8),
    "boolean product": lambda x, i, j: (x > 5) @ (x[i] > 0),
    "in a call": lambda x, i, j: jax.jit(lambda x: x.at[i].set(GRID[0]))(x),
    "in a branch": lambda x, i, j: lax.cond(i > j, lambda: x.at[i].set(0), lambda: x),
    "in a loop": lambda x, i, j: lax.fori_loop(0, j % 3, lambda k, x: x.at[i, k].add(1), x),
    "in a scan": lambda x, i, j: lax.scan(lambda c, row: (c.at[i].add(row[j]), c), x[0], x)[1],
}
LEFT_ALONE = {
    "part of a row": lambda x, i, j: x.at[i, 1:4].max(x[2, :3]),
    "shift": lambda x, i, j: x.at[1:, :-2].set(x[:-1, 2:] + i),
    "slice": lambda x, i, j: lax.dynamic_update_slice(x, x[:2, :3] * 9, (i, j)),
    "a function": lambda x, i, j: x.at[i].apply(jnp.negative),
    "many indices": lambda x, i, j: x.ravel().at[jnp.arange(9) * 2 + i].add(1),
    "mapped": lambda x, i, j: jax.vmap(lambda row, k: row.at[k + i].set(0))(x, jnp.arange(4)),
    "keys": lambda x, i, j: jax.random.key_data(
        jax.random.split(jax.random.key(0), 4).at[i].set(jax.random.key(j))
    ),
    "long product": lambda x, i, j: x.ravel() @ jnp.roll(x.ravel(), i % 5),
    "batched product": lambda x, i, j: jnp.einsum("ab,ab->a", x, x + j % 3),
}


@pytest.mark.parametrize("name", REWRITTEN | LEFT_ALONE)
def test_it_gives_what_jax_gives(name):
    function = (REWRITTEN | LEFT_ALONE)[name]
    ours = jax.vmap(hoist(function, GRID, FIRST[0], SECOND[0]), (None, 0, 0))
    assert fits_one_kernel(jax.make_jaxpr(ours)(GRID, FIRST, SECOND).jaxpr) == (name in REWRITTEN)
    one = jax.jit(function)
    expected = np.stack([one(GRID, i, j) for i, j in zip(FIRST, SECOND, strict=True)])
    np.testing.assert_array_equal(jax.jit(ours)(GRID, FIRST, SECOND), expected, strict=True)
