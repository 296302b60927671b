"""Textbook problems with hidden state: `scripts.hidden_problems:tiger` and `:rock_sample`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxupo

LISTEN = 2
HEARING = 0.85

_ROCKS = np.array([(2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)], np.int32)
_SIDE, _SAMPLE, _FIRST_CHECK = 7, 4, 5


def tiger(likelihood: bool = True) -> jaxupo.Domain:
    """Of Kaelbling, Littman and Cassandra (1998). The state is the tiger's door, 0 or 1."""

    def reset(key: jax.Array) -> jax.Array:
        return jaxupo.Noise(key).integer(0, 2)

    def step(key: jax.Array, door: jax.Array, action: jax.Array) -> tuple[jax.Array, Any, bool]:
        reward = jnp.where(action == LISTEN, -1.0, jnp.where(action == door, -100.0, 10.0))
        return jnp.where(action == LISTEN, door, reset(key)), reward, False

    def chance_of_1(door: jax.Array, action: jax.Array) -> jax.Array:
        return jnp.where(action == LISTEN, jnp.where(door == 1, HEARING, 1 - HEARING), 0.5)

    return jaxupo.Domain(
        name="tiger",
        num_actions=3,
        action_names=["open 0", "open 1", "listen"],
        horizon=90,
        discount=0.95,
        reset=reset,
        step=step,
        observe=lambda key, *given: jaxupo.Noise(key).bernoulli(0, chance_of_1(*given)),
        log_likelihood=(lambda seen, *given: _log_chance(seen, chance_of_1(*given)))
        if likelihood
        else None,
    )


def rock_sample() -> jaxupo.Domain:
    """RockSample(7,8) of Smith and Simmons (2004). No action is masked."""

    def reset(key: jax.Array) -> dict[str, Any]:
        good = jaxupo.Noise(key).bernoulli(np.arange(len(_ROCKS)), 0.5)
        return {"east": 0, "north": 3, "good": good}

    def step(key: jax.Array, state: Any, action: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
        east = state["east"] + (action == 1) - (action == 3)
        north = state["north"] + (action == 0) - (action == 2)
        leaves, bumps = east == _SIDE, (east < 0) | (north < 0) | (north == _SIDE)
        sampled = (action == _SAMPLE) & (_ROCKS[:, 0] == east) & (_ROCKS[:, 1] == north)
        reward = 10.0 * leaves + jnp.where(sampled, jnp.where(state["good"], 10, -10), 0).sum()
        reward -= 100 * (bumps | (action == _SAMPLE) & ~sampled.any())
        place = {"east": jnp.clip(east, 0, _SIDE - 1), "north": jnp.clip(north, 0, _SIDE - 1)}
        return place | {"good": state["good"] & ~sampled}, reward, leaves

    def looks_good(state: Any, action: jax.Array) -> jax.Array:
        """Its chance. Only a check ever shows that."""
        is_checked = action == _FIRST_CHECK + np.arange(len(_ROCKS))
        east, north = (jnp.where(is_checked, each, 0).sum() for each in _ROCKS.T)
        distance = jnp.hypot(east - state["east"], north - state["north"])
        right = (1 + 2 ** (-distance / 20)) / 2
        return is_checked.any() * jnp.where((is_checked & state["good"]).any(), right, 1 - right)

    return jaxupo.Domain(
        name="rock-sample",
        num_actions=_FIRST_CHECK + len(_ROCKS),
        horizon=90,
        discount=0.95,
        reset=reset,
        step=step,
        observe=lambda key, *given: jaxupo.Noise(key).bernoulli(0, looks_good(*given)),
        log_likelihood=lambda seen, *given: _log_chance(seen, looks_good(*given)),
    )


def _log_chance(seen: jax.Array, chance: jax.Array) -> jax.Array:
    return jnp.log(jnp.where(seen, chance, 1 - chance))
