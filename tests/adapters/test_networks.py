"""Networks from Flax and Equinox as a prior and a value."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.compiling import optimised_hlo

DOMAIN = jaxupo.make("sysadmin", horizon=5)
KEY, LANES, HIDDEN = jax.random.key(0), 24, 64


def flax_linen():
    nn = pytest.importorskip("flax.linen")
    layers = nn.Dense(HIDDEN), nn.relu, nn.Dense(HIDDEN), nn.relu, nn.Dense(12)
    return nn.Sequential(layers).apply, nn.Sequential(layers).init(KEY, jnp.zeros(10))


def equinox():
    mlp = pytest.importorskip("equinox").nn.MLP(10, 12, HIDDEN, 2, key=KEY)
    return lambda model, x: model(x), mlp


def guides(apply):
    def outputs(running, params):
        return apply(params, jnp.array([running[machine] for machine in range(10)], jnp.float32))

    return {
        "prior": lambda state, params: outputs(state, params)[1:],
        "leaf_value": lambda state, steps_left, params: outputs(state, params)[0],
    }


@pytest.mark.parametrize("library", [flax_linen, equinox])
def test_one_network_runs_once_an_iteration_for_all_lanes(library):
    (apply, params), keys = library(), jax.random.split(KEY, LANES)
    options, start = guides(apply), DOMAIN.make_state(down=[3])
    plan = jaxupo.planner(DOMAIN, 1, agent="mcts", **options)
    decision = jax.jit(lambda: plan(KEY, start, params=params))()
    assert decision.action == options["prior"](start, params).argmax()

    plan = jaxupo.planner(DOMAIN, 20, **options)
    arrays = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else None, params)

    def search(key, arrays):  # XLA would rewrite products with constants
        whole = jax.tree.map(lambda old, new: old if new is None else new, params, arrays)
        return plan(key, start, params=whole).action

    hlo = optimised_hlo(jax.vmap(search, (0, None)), keys, arrays)
    products = re.findall(r"= f32\[([\d,]+)\]\S* dot\(.*while/body", hlo)
    sizes = [np.prod(list(map(int, shape.split(",")))) for shape in products]
    assert sorted(sizes) == [12 * LANES, HIDDEN * LANES, HIDDEN * LANES]


def test_evaluate_and_explain_take_a_module_with_functions_among_its_leaves():
    apply, mlp = equinox()
    options = guides(apply) | {"params": mlp, "iterations": 1, "agent": "mcts"}
    favourite = options["prior"](DOMAIN.reset(KEY), mlp).argmax()
    assert jaxupo.explain(DOMAIN, **options).action == favourite
    assert jaxupo.evaluate(DOMAIN, episodes=4, **options).decisions == 20
