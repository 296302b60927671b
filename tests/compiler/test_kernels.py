"""A search compiles into one CPU kernel where it can, and decides the same where it cannot."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxupo

LANES = 16
KEYS = np.random.default_rng(0).integers(2**32, size=(LANES, 2), dtype=np.uint32)
TABLE = np.random.default_rng(0).integers(8, size=(300, 300)).astype(np.float32)
SIZE = len(TABLE)  # with the lanes, enough for XLA to hand a reduction to a library

# Each gives a whole-number reward from SIZE cells and an action, so rounding cannot differ.
PLAIN = {
    "constant": lambda cells, action: 1,
    "table": lambda cells, action: jnp.asarray(TABLE)[cells[0], action],
    "integer sum": lambda cells, action: jnp.roll(cells, action)[1:].sum(),
    "running sum": lambda cells, action: jnp.cumsum(cells * 1.0)[action + 100],
    "short float sum": lambda cells, action: (cells[:255] * 1.0).sum(),
    "update": lambda cells, action: cells.at[action].add(9)[1],
    "long float product": lambda cells, action: jnp.where(cells[action] > 3, cells * 0, 1.0).prod(),
    "flag": lambda cells, action: (cells > 3).at[action].set(True)[1],
    "small product": lambda cells, action: (TABLE[:3, :8] @ cells[:8])[action],
    "branch": lambda cells, action: lax.switch(action, [cells.argmax, cells.max, cells.min]),
    "loop": lambda cells, action: lax.while_loop(lambda x: x < cells[0], lambda x: x + 3, action),
}
OTHER = {
    "scatter": lambda cells, action: cells.at[cells].add(9)[action],
    "sort": lambda cells, action: jnp.sort(cells[:5])[action],
    "matrix product": lambda cells, action: (TABLE[:3] @ cells)[action],
    "long float sum": lambda cells, action: (cells[:256] * 1.0).sum(),
    "maximum of bytes": lambda cells, action: (cells + action).astype(jnp.uint8).max(),
}


def paying(rewards):
    def step(key, state, action):
        cells = jax.random.randint(key, (SIZE,), 0, 8)
        return state, sum(jnp.float32(reward(cells, action)) for reward in rewards), False

    return jaxupo.Domain(num_actions=3, horizon=3, reset=lambda key: jnp.int32(0), step=step)


def batch(domain, **options):
    plan = jaxupo.planner(domain, 20, **options)
    return jax.vmap(lambda key: plan(key, domain.reset(key)).q_values)


def search_is_one_kernel(function):
    """Whether a kernel is asked for that gives the search's first actions, int32[N, L]."""
    hlo = jax.jit(function).lower(KEYS).as_text("hlo")
    return bool(re.search(rf"= \(s32\[20,{LANES}\][^\n]* call\([^\n]*xla_cpu_small_call", hlo))


@pytest.mark.parametrize("name", ["bandit", "game-of-life", "triangle-tireworld"])
@pytest.mark.parametrize("agent", ["aupo", "paired"])
def test_a_built_in_search_is_one_kernel(name, agent):
    assert search_is_one_kernel(batch(jaxupo.make(name), agent=agent))


def test_one_kernel_gives_what_many_give():
    one = batch(paying(PLAIN.values()), agent="mcts")
    many = batch(paying([*PLAIN.values(), lambda *_: lax.optimization_barrier(0)]), agent="mcts")
    assert search_is_one_kernel(one) and not search_is_one_kernel(many)
    np.testing.assert_allclose(jax.jit(one)(KEYS), jax.jit(many)(KEYS), rtol=1e-6)


@pytest.mark.parametrize("name", OTHER)
def test_what_a_kernel_cannot_hold_is_kept_out(name):
    assert not search_is_one_kernel(batch(paying([OTHER[name]]), agent="mcts"))


def test_a_variable_turns_the_request_off(monkeypatch):
    monkeypatch.setenv("JAXUPO_MANY_KERNELS", "1")
    assert not search_is_one_kernel(batch(jaxupo.make("bandit")))


def test_a_state_may_hold_no_array():
    domain = jaxupo.Domain(
        num_actions=3, horizon=1, reset=lambda key: (), step=lambda key, s, a: (s, 2.0 * a, False)
    )
    assert jax.jit(batch(domain, agent="mcts"))(KEYS).tolist() == [[0, 2, 4]] * LANES


SHARDED = """
import jax, jaxupo, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
domain = jaxupo.make("bandit")
plan = jaxupo.planner(domain, 30, agent="mcts")
batch = jax.jit(jax.vmap(lambda key: plan(key, domain.reset(key)).visits))
keys = np.arange(16, dtype=np.uint32).reshape(8, 2)
split = NamedSharding(Mesh(np.array(jax.devices()), ("searches",)), PartitionSpec("searches"))
print(batch(jax.device_put(keys, split)).tolist())
"""


@pytest.mark.thorough
def test_a_batch_that_xla_shards_by_itself_decides_the_same(run_python, tmp_path):
    one, two = (run_python(tmp_path, "-c", SHARDED, JAX_NUM_CPU_DEVICES=n) for n in "12")
    assert one.returncode == two.returncode == 0, one.stderr + two.stderr
    assert one.stdout == two.stdout


def test_returning_the_tree_keeps_the_one_kernel():
    assert search_is_one_kernel(batch(jaxupo.make("bandit"), return_tree=True))
