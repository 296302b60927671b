"""A small inventory model, by how it draws its demand: the time of an iteration over a table's."""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from scipy import stats

import jaxupo
from jaxupo.agents import make_settings
from jaxupo.evaluation.planning_actor import PlanningActor
from scripts.benchmark import throughput, timing
from scripts.benchmark.timing import Job, Row

_SHELF, _ORDERS, _HORIZON, _EPISODES = 30, 11, 30, 64
_SETTINGS = make_settings("paired", iterations=500)
_CDF = stats.poisson(5).cdf(np.arange(20)).astype(np.float32)

# Each takes a size that is near 5.
_IN_JAX: dict[str, Callable[[jax.Array, Any], jax.Array]] = {
    "table": lambda key, size: (random.uniform(key) >= _CDF).sum(),
    "normal": lambda key, size: jnp.abs(size + 2 * random.normal(key)),
    "poisson": random.poisson,
    "binomial": lambda key, size: random.binomial(key, 4 * size, size / 20),
    "gamma": random.gamma,
    "beta": lambda key, size: 10 * random.beta(key, size, 5.0),
    "dirichlet": lambda key, size: 15 * random.dirichlet(key, jnp.full(3, size))[0],
}
_IN_RDDL = {
    "table": " + ".join(f"(chance >= {edge})" for edge in _CDF),
    "Poisson": "Poisson({size})",
    "Binomial": "Binomial(round[4 * {size}], {size} / 20)",
    "Gamma": "floor[Gamma({size}, 1)]",
    "Beta": "floor[10 * Beta({size}, 5)]",
}
_RDDL = """
domain shop {{
  types {{ size : {{{levels}}}; }};
  pvariables {{
    units(size) : {{non-fluent, int, default = 0}};
    stock : {{state-fluent, int, default = 10}};
    chance : {{interm-fluent, real}};
    demand : {{interm-fluent, int}};
    order(size) : {{action-fluent, bool, default = false}};
  }};
  cpfs {{
    chance = Uniform(0, 1);
    demand = {demand};
    stock' = min[max[stock - demand, 0] + sum_{{?l : size}} [order(?l) * units(?l)], {shelf}];
  }};
  reward = 3 * min[stock, demand] - 0.2 * stock - sum_{{?l : size}} [order(?l) * units(?l)];
}}
non-fluents facts {{ domain = shop; non-fluents {{ {units} }}; }}
instance one {{
  domain = shop; non-fluents = facts; max-nondef-actions = 1; horizon = {horizon}; discount = 1.0;
}}
"""
DRAWS = [*list(_IN_JAX)[1:], *(f"rddl:{name}" for name in list(_IN_RDDL)[1:])]


def _in_jax(name: str, varies: bool) -> jaxupo.Domain:
    def step(key: jax.Array, stock: jax.Array, order: jax.Array) -> tuple[Any, Any, bool]:
        demand = _IN_JAX[name](key, 4 + stock / 10 if varies else 5.0).astype(np.int32)
        sold = jnp.minimum(stock, demand)
        return jnp.minimum(stock - sold + order, _SHELF), 3 * sold - 0.2 * stock - order, False

    return jaxupo.Domain(
        num_actions=_ORDERS, horizon=_HORIZON, reset=lambda key: jnp.int32(10), step=step
    )


def _in_rddl(name: str, varies: bool) -> jaxupo.Domain:
    levels = range(_ORDERS - 1)
    text = _RDDL.format(
        levels=", ".join(f"@l{level}" for level in levels),
        units=" ".join(f"units(@l{level}) = {level + 1};" for level in levels),
        demand=_IN_RDDL[name].format(size="(4 + stock / 10)" if varies else "5"),
        shelf=_SHELF,
        horizon=_HORIZON,
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "shop.rddl")).write_text(text)
        return jaxupo.make(f"rddl:{path}")


@functools.cache
def _round(name: str, varies: bool = False) -> Job:
    language, _, draw = name.rpartition(":")
    domain = (_in_rddl if language else _in_jax)(draw, varies)
    evaluator = throughput.one_device(domain, _EPISODES)
    return throughput.one_round(evaluator, PlanningActor(domain, _SETTINGS), _EPISODES)


def measure(name: str) -> Row:
    jobs = {
        "table": _round("rddl:table" if "rddl:" in name else "table"),
        "constant": _round(name),
        "by state": _round(name, varies=True),
    }
    turns = timing.in_turns(jobs, 0.5, at_least=11, clock=time.process_time)
    row = {each: timing.median_ratio(turns[each], turns["table"]) for each in jobs}
    return row | {"table": min(turns["table"]) / _EPISODES / _SETTINGS.iterations}
