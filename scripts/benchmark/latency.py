"""One decision at a time, under a plain `jax.jit`."""

import functools
import statistics
from typing import Any

import jax
import numpy as np

import jaxupo
from jaxupo.agents import make_settings
from jaxupo.evaluation.planning_actor import PlanningActor
from scripts.benchmark import throughput, timing
from scripts.benchmark.timing import Row

BUDGET = 2000
TREES = 16
_SPLIT: dict[str, Any] = {"trees": TREES, "iterations": BUDGET // TREES}


def measure(name: str) -> Row:
    domain = jaxupo.make(name)
    return {
        "domain": name,
        "one tree": _seconds_per_decision(domain, iterations=BUDGET),
        "split": _seconds_per_decision(domain, **_SPLIT),
    }


def split_return(name: str, episodes: int) -> Row:
    """The return with the budget split. `throughput` gives it for one tree."""
    domain = jaxupo.make(name)
    count = throughput.episode_count(episodes, domain.horizon)
    actor = PlanningActor(domain, make_settings(**_SPLIT))
    result = throughput.one_device(domain, count).play(actor, range(count), 0)
    return {"domain": name, "split return": (result.mean_return, result.ci99)}


def _seconds_per_decision(domain: jaxupo.Domain, **options: Any) -> float:
    """Over whole episodes, from the call to the action's arrival in Python."""
    plan, step = jaxupo.planner(domain, **options), jax.jit(domain.step)
    act = jax.jit(lambda *arguments: plan(*arguments).action)
    keys = iter(list(jax.random.split(jax.random.key(0), 4 * domain.horizon + 64)))
    start = domain.reset(next(keys))
    step(next(keys), start, act(next(keys), start, np.int32(domain.horizon)))
    seconds: list[float] = []

    def play_episode() -> None:
        state = start
        for steps_left in np.arange(domain.horizon, 0, -1, dtype=np.int32):
            took, action = timing.timed(functools.partial(act, next(keys), state, steps_left))
            seconds.append(took)
            state, _, done = step(next(keys), state, action)
            if done:
                return

    while len(seconds) < 10:
        play_episode()
    return statistics.mean(seconds)
