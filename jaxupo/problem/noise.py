"""Cheap random draws for `step` functions."""

import itertools
import math
from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.problem.hashing import Stream, below, unit_interval


class Noise:
    """Random draws addressed by index: a hash of (key, index) that XLA fuses into its caller.

    The same index gives the same randomness, whichever method reads it, so give each random
    variable of a step an index of its own. An index is an int or an integer array, and may be
    traced. Results have its shape. Scalar draws are the fastest under `vmap`.

    >>> noise = Noise(jax.random.key(0))
    >>> rain, die = noise.bernoulli(0, 0.3), noise.integer(1, 6)
    """

    def __init__(self, key: chex.PRNGKey) -> None:
        if isinstance(key, jax.core.Tracer) and key.dtype == np.uint32 and key.shape == (2,):
            # No word changes, but a raw key from the state is then seen to be one.
            key = jax.random.wrap_key_data(key, impl="threefry2x32")
        self._stream = Stream.from_key(key)

    def bits(self, index: chex.Numeric) -> jax.Array:
        """32 random bits, as uint32."""
        return self._stream.bits(index)

    def uniform(self, index: chex.Numeric) -> jax.Array:
        """A float32 in [0, 1), on a grid of 2**-24."""
        return unit_interval(self.bits(index))

    def bernoulli(self, index: chex.Numeric, probability: chex.Numeric) -> jax.Array:
        """True with the given probability."""
        if isinstance(probability, float) and 0 <= (chance := float(np.float32(probability))) < 1:
            # The same comparison in integers, which spares a fifth of the draw's work.
            return self.bits(index) < np.uint32(math.ceil(chance * 2**24) << 8)
        return self.uniform(index) < jnp.asarray(probability, jnp.float32)

    def integer(self, index: chex.Numeric, count: chex.Numeric) -> jax.Array:
        """An int32 from 0 to count − 1. Each has probability 1 / count, to within 2**-23."""
        return below(self.bits(index), count)

    def categorical(self, index: chex.Numeric, probabilities: Sequence[chex.Numeric]) -> jax.Array:
        """The int32 i with probability `probabilities[i]`. The last takes what is left of 1."""
        draw = self.uniform(index)
        outcome = jnp.zeros(draw.shape, jnp.int32)
        for edge in itertools.accumulate(probabilities[:-1]):
            outcome += (draw >= jnp.asarray(edge, jnp.float32)).astype(jnp.int32)
        return outcome

    def normal(self, index: chex.Numeric) -> jax.Array:
        """A standard normal float32."""
        # The half step keeps the draw symmetric and away from −1, whose image is infinite.
        centred = (2 * self.uniform(index) - 1) + np.float32(2.0**-24)
        return np.float32(np.sqrt(2)) * lax.erf_inv(centred)
