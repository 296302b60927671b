"""A search with a 64 x 64 network at its leaves, against the bare network."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

import jaxupo
from jaxupo.host.devices import compiler_options
from scripts.benchmark import timing
from scripts.benchmark.timing import Row

GUIDES = {"value": ("leaf_value",), "prior and value": ("prior", "leaf_value")}
_SEARCHES, _ITERATIONS, _MACHINES = 256, 100, 10
_BATCHES = 8  # in one call, as in self-play, so that mapping the trees' memory is paid once
_WIDTHS = _MACHINES, 64, 64


def _layers(outputs: int) -> list[tuple[jax.Array, jax.Array]]:
    keys = jax.random.split(jax.random.key(0), len(_WIDTHS))
    return [
        (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for key, shape in zip(keys, itertools.pairwise([*_WIDTHS, outputs]), strict=True)
    ]


def _network(layers: Any, running: jaxupo.BitSet) -> jax.Array:
    """The value, and then any logits."""
    x = jnp.array([running[machine] for machine in range(_MACHINES)], jnp.float32)
    for weights, bias in layers[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def measure(guides: str, agent: str) -> Row:
    """Both run the network equally often, on as many states at once."""
    domain = jaxupo.make("sysadmin")
    functions = {
        "leaf_value": lambda state, steps_left, layers: _network(layers, state)[0],
        "prior": lambda state, layers: _network(layers, state)[1:],
    }
    options: Any = {name: functions[name] for name in GUIDES[guides]}
    plan = jaxupo.planner(domain, _ITERATIONS, agent=agent, **options)
    layers = _layers(1 + domain.num_actions * ("prior" in options))
    keys = jax.random.split(jax.random.key(0), (_BATCHES, _SEARCHES))
    states = jax.vmap(jax.vmap(domain.reset))(keys)

    def search(keys: jax.Array, states: Any, layers: Any) -> jax.Array:
        batched = jax.vmap(lambda key, state: plan(key, state, params=layers).action)
        return jax.lax.map(lambda batch: batched(*batch), (keys, states))

    def bare(states: Any, layers: Any) -> jax.Array:
        return jax.lax.map(lambda batch: jax.vmap(_network, (None, 0))(layers, batch), states)

    many = jax.tree.map(lambda leaf: jnp.repeat(leaf, _ITERATIONS, axis=0), states)
    flags = compiler_options(jax.local_devices()[:1])
    jobs = {
        "search": timing.compiled(search, keys, states, layers, **flags),
        "bare": timing.compiled(bare, many, layers, **flags),
    }
    turns = timing.in_turns(jobs, 2)
    return {"over bare": timing.median_ratio(turns["search"], turns["bare"])}
