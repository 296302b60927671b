"""The cross-entropy method with coloured noise, after iCEM (Pinneri et al., 2020).

It varies a whole sequence at once and smoothly, which finds far goals. All its generations play one
scenario, so its best sequence must be judged again on others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.optimisers import real, tuning
from jaxupo.optimisers.interface import Generation, Room
from jaxupo.problem.hashing import Stream, unit_interval


class Cem(NamedTuple):
    """Each sequence is float32[H, D].

    Attributes:
        spread: The noise's standard deviation, as a share of the width.
    """

    best: jax.Array
    mean: jax.Array
    spread: jax.Array

    @classmethod
    def init(cls, sequence: jax.Array) -> "Cem":
        return cls(sequence, sequence, jnp.full_like(sequence, tuning.FIRST_SPREAD))

    def ask(self, room: Room, stream: Stream, number: jax.Array) -> Generation:
        slots = jnp.arange(room.batch, dtype=jnp.int32)
        streams = Stream(*map(computed_once, stream.fold(number).fold(slots)))
        # The best sequence and the mean come first, without noise.
        widths = real.widths(room.ranges, self.best, streams) * (slots > 1)[None]
        noise = _coloured_noise(streams, *self.mean.shape)
        centres = jnp.stack([self.best, self.mean])
        shares = jnp.stack([slots == 0, slots > 0]).astype(jnp.float32)

        def act(depth: jax.Array, features: None) -> jax.Array:
            spread, draws = (real.at_depth(x, depth) for x in (self.spread[..., None], noise))
            return real.mixture(centres, shares, depth) + spread * draws * widths

        return Generation(act, stream.fold(-1), jnp.zeros_like(slots), (noise, widths))

    def tell(
        self, room: Room, candidates: tuple[jax.Array, jax.Array], returns: jax.Array
    ) -> "Cem":
        gains = real.gains(returns)
        top, ranks = lax.top_k(gains, max(int(tuning.ELITE_SHARE * len(gains)), 2))
        noise, widths = (
            jnp.moveaxis(jnp.take(x, ranks, axis=-1, mode="clip"), -1, 0) for x in candidates
        )
        noise *= self.spread[None]
        centres = jnp.where(ranks[:, None, None] == 0, self.best[None], self.mean[None])
        elites = jax.vmap(real.within, (None, 0))(room.ranges, centres + noise * widths[:, None])
        fitted = select(
            top[-1] > gains.min(),  # unless all tie
            (elites.mean(axis=0), noise.std(axis=0)),
            (self.mean, self.spread),
        )
        return Cem(elites[0], *fitted)


def _coloured_noise(streams: Stream, steps: int, entries: int) -> jax.Array:
    """float32[H, D, T] of variance about 1, whose power falls with the frequency."""
    frequencies = np.arange(min(tuning.FREQUENCIES, steps))
    waves = np.cos(np.pi * (np.arange(steps)[:, None] + 0.5) * frequencies / steps)
    waves /= np.maximum(frequencies / 2, 1)
    waves *= np.sqrt(3 * steps / (waves**2).sum())
    places = np.arange(len(frequencies) * entries, dtype=np.int32).reshape(-1, entries, 1)
    weights = 2 * unit_interval(streams.bits(places)) - 1
    return jnp.tensordot(waves.astype(np.float32), weights, 1)
