"""Other people's models, as time an iteration over the built-in SysAdmin's."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxupo
from jaxupo.agents import make_settings
from jaxupo.evaluation.evaluator import Evaluator
from jaxupo.evaluation.planning_actor import PlanningActor
from scripts.benchmark import throughput, timing
from scripts.benchmark.timing import Row
from scripts.competitions import COMPETITION, NAMES_2018

# Each is a name for `jaxupo.make`, and perhaps an instance after a space.
RDDL = [f"rddl:{name} {instance}" for name in COMPETITION for instance in (1, 5, 10)]
RDDL += [f"rddl:{name}_ippc2018 1" for name in NAMES_2018]
ARRAYS = [
    f"{__name__}:ordinary_sysadmin",
    "gymnax:CartPole-v1",
    "gymnax:Breakout-MinAtar",
    "pgx:2048",
    "jumanji:Game2048-v1",
]
_MACHINES, _HORIZON = 10, 20
_SETTINGS = make_settings("paired", iterations=50)


def ordinary_sysadmin() -> jaxupo.Domain:
    """As most people would first write it: an array of booleans and `jax.random`."""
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


@functools.cache
def _built_in(episodes: int) -> tuple[Evaluator, PlanningActor]:
    domain = jaxupo.make("sysadmin", horizon=_HORIZON)
    return throughput.one_device(domain, episodes), PlanningActor(domain, _SETTINGS)


def measure(problem: str, episodes: int) -> Row:
    name, _, instance = problem.partition(" ")
    began = time.perf_counter()
    domain = jaxupo.make(name, horizon=_HORIZON, **({"instance": instance} if instance else {}))
    evaluator = throughput.one_device(domain, episodes)
    evaluator.compile(actor := PlanningActor(domain, _SETTINGS))
    ready = time.perf_counter() - began
    turns: list[list[float]] = []
    while len(turns) < 5 and time.perf_counter() - began - ready < 3:
        pair = (evaluator, actor), _built_in(episodes)
        turns.append([timing.seconds_an_iteration(*each, episodes) for each in pair])
    ratio = timing.median_ratio(*zip(*turns, strict=True))
    return {"actions": domain.num_actions, "over built-in": ratio, "ready": ready}
