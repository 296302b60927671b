"""What an iteration costs with many actions."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxupo
from jaxupo.agents import make_settings
from jaxupo.evaluation.planning_actor import PlanningActor
from scripts.benchmark import throughput, timing
from scripts.benchmark.timing import Row

AGENTS = ("aupo", "paired", "mcts")
_FEW, _MANY = 10, 1000
_BUDGET = 2000


def sysadmin(actions: int) -> jaxupo.Domain:
    """SysAdmin, where each action is one of the usual ones at a price of its own."""
    domain = jaxupo.make("sysadmin")

    def step(
        key: jax.Array, state: jaxupo.BitSet, action: jax.Array
    ) -> tuple[jaxupo.BitSet, jax.Array, bool]:
        state, reward, done = domain.step(key, state, action % domain.num_actions)
        return state, reward - action / actions, done

    return dataclasses.replace(domain, num_actions=actions, step=step, action_names=None)


def walk(actions: int) -> jaxupo.Domain:
    """A noisy walk on a ring, whose step costs next to nothing."""

    def step(
        key: jax.Array, place: jax.Array, action: jax.Array
    ) -> tuple[jax.Array, jax.Array, bool]:
        noise = jaxupo.Noise(key)
        place = (place + action + noise.integer(0, 3)) & 1023
        return place, (place * 37 & 1023) / 1024 + noise.uniform(1), False

    return jaxupo.Domain(num_actions=actions, horizon=20, reset=lambda key: jnp.int32(0), step=step)


MODELS = {"sysadmin": sysadmin, "walk": walk}


def measure(model: str, agent: str) -> Row:
    """Seconds an iteration, in 64 whole episodes."""
    settings = make_settings(agent, iterations=_BUDGET)
    domains = {actions: MODELS[model](actions) for actions in (_FEW, _MANY)}
    return {
        str(actions): timing.seconds_an_iteration(
            throughput.one_device(domain, 64), PlanningActor(domain, settings), 64
        )
        for actions, domain in domains.items()
    }
