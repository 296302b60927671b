"""Which root actions do the same as another, so that a race plays only one of them."""

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.kernels import in_one_kernel
from jaxupo.compiler.lanes.lanewise import WIDE, pick
from jaxupo.problem.hashing import Stream, mix
from jaxupo.simulation.batch import Lane, spread
from jaxupo.simulation.fingerprint import Fingerprint

_SLOTS_PER_ACTION = 8  # A copy whose slot another outcome has taken is not found, and just plays.


def signature(successor: Fingerprint, reward: jax.Array, done: jax.Array | None) -> jax.Array:
    """uint32, a hash of a step's outcome."""
    bits = jax.lax.bitcast_convert_type(reward.astype(jnp.float32), jnp.uint32)
    return mix(bits, successor.low if done is None else jnp.where(done, 0, successor.low))


def sampled_signatures(lane: Lane, stream: Stream, scenarios: int) -> jax.Array:
    """uint32[A], a hash of what each action does at the root in so many scenarios."""
    count = lane.shape.num_actions
    model, actions = lane.simulator(count).model, jnp.arange(count, dtype=jnp.int32)
    # Outside the kernel, where XLA's simplifier would go in circles over all that is broadcast.
    worlds, roots = spread(stream, count), lane.roots(count)

    def add(number: jax.Array, total: jax.Array) -> jax.Array:
        state, reward, done = model.step(worlds.fold(number), roots, actions)
        return mix(
            total, signature(model.fingerprint(jnp.zeros_like(actions), state), reward, done)
        )

    return in_one_kernel(lambda: loops.repeat(scenarios, add, jnp.zeros(count, jnp.uint32)))


def originals(signatures: jax.Array, playable: jax.Array) -> jax.Array:
    """int32[A]: for a playable action the lowest with its signature, and for another itself."""
    count = len(signatures)
    actions = jnp.arange(count, dtype=jnp.int32)
    claims = jnp.where(playable, actions, count)
    if count <= WIDE:
        lowest = jnp.where(signatures[:, None] == signatures, claims[:, None], count).min(axis=0)
    else:
        size = _SLOTS_PER_ACTION * count
        slots = (signatures % size).astype(jnp.int32)
        lowest = pick(jnp.full(size, count, jnp.int32).at[slots].min(claims), slots)
    return jnp.where(playable & (pick(signatures, lowest) == signatures), lowest, actions)
