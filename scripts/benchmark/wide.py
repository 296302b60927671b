"""What an iteration costs with many actions."""

import jax
import jax.numpy as jnp

import jaxupo

ACTION_COUNTS = (10, 1000)
BUDGET = 2000


def walk(actions: int = 10) -> jaxupo.Domain:
    """A noisy walk on a ring, whose step costs the same however many actions there are."""

    def step(
        key: jax.Array, place: jax.Array, action: jax.Array
    ) -> tuple[jax.Array, jax.Array, bool]:
        noise = jaxupo.Noise(key)
        place = (place + action + noise.integer(0, 3)) & 1023
        return place, (place * 37 & 1023) / 1024 + noise.uniform(1), False

    return jaxupo.Domain(num_actions=actions, horizon=20, reset=lambda key: jnp.int32(0), step=step)
