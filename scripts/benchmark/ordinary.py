"""SysAdmin as most people would first write it: an array of booleans and `jax.random`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxupo
from jaxupo.agents import make_settings
from scripts.benchmark import throughput
from scripts.benchmark.authors import Authors
from scripts.benchmark.timing import Row

_MACHINES = 10
_BUDGET = 100


def ordinary_sysadmin() -> jaxupo.Domain:
    links = np.zeros((_MACHINES, _MACHINES), np.float32)
    links[0, 1:] = links[1:, 0] = 1

    def step(key: jax.Array, up: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array, bool]:
        support = (1 + links @ up.astype(jnp.float32)) / (1 + links.sum(axis=1))
        survives = jax.random.bernoulli(key, jnp.where(up, 0.45 + 0.5 * support, 0.05))
        reward = up.sum() - 0.75 * (action < _MACHINES)
        return survives.at[action].set(True), reward, False

    return jaxupo.Domain(
        num_actions=_MACHINES + 1,
        horizon=50,
        reset=lambda key: jnp.ones(_MACHINES, bool),
        step=step,
    )


def measure(episodes: int, authors: Authors | None) -> Row:
    """Seconds a decision."""
    row, settings = {}, make_settings(iterations=_BUDGET)
    for name, domain in (("ordinary", ordinary_sysadmin()), ("built-in", jaxupo.make("sysadmin"))):
        result = throughput.one_device(domain, episodes).play(settings, range(4 * episodes), seed=0)
        row[name] = result.run_seconds / result.decisions
    if authors is not None:
        row["authors"] = authors.seconds_per_decision("sysadmin", 50, _BUDGET)
    return row
