"""Which actions a row holds, where there are too many for all: one for each distinct outcome.

A row tries its node's actions again, and B candidates. Action a competes for place a % B among
those, where an action that once had an outcome of its own usually wins.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import pick, set_row
from jaxupo.problem.hashing import Stream
from jaxupo.search.graph.rows import ABSENT

_NUMBER = np.uint32(2**16 - 1)  # the bits of a rank that hold an action's or a candidate's number
_LEGAL, _PREFERRED = np.uint32(2**31), np.uint32(2**30)
# One candidate in this many is drawn with no preference. With fewer, it takes longer to find an
# action that matters in few states. With more, a new node more often lacks a known one.
_UNPREFERRED = 8


def candidates(stream: Stream, count: int, legal: jax.Array, is_useful: jax.Array) -> jax.Array:
    """int32[B, K], or ABSENT, from each walker's stream and its legal actions bool[A, K]."""
    actions = jnp.arange(len(legal), dtype=jnp.int32)[:, None]
    prefers = is_useful[:, None] & (stream.bits(-1 - actions % count) % _UNPREFERRED != 0)
    ranks = _ranks(stream.bits(actions), prefers, actions)
    ranks = jnp.pad(jnp.where(legal, ranks, 0), ((0, -len(legal) % count), (0, 0)))
    return _number(ranks.reshape(-1, count, legal.shape[1]).max(axis=0))


def distinct(
    stream: Stream, tried: jax.Array, signatures: jax.Array, is_useful: jax.Array, width: int
) -> jax.Array:
    """int32[M, K]: for each column, a place among the `tried` actions int32[M + B, K], or ABSENT.

    The node's own actions, which come first, keep their columns. Each other column takes a
    candidate whose outcome no earlier column has. Preferring useful actions keeps the many ways of
    doing nothing from becoming useful in turn.
    """
    places = jnp.arange(len(tried), dtype=jnp.int32)[:, None]
    ranks = _ranks(stream.bits(tried), pick(is_useful, tried), places)
    walkers = jnp.arange(tried.shape[1], dtype=jnp.int32)

    def fill(column: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        chosen, waiting = now
        place = computed_once(
            jnp.where(pick(tried, column) == ABSENT, _number(waiting.max(axis=0)), column)
        )
        own = computed_once(pick(signatures.ravel(), place * len(walkers) + walkers))
        return set_row(chosen, column, place), jnp.where(signatures == own, 0, waiting)

    start = jnp.zeros_like(tried[:width]), jnp.where(tried == ABSENT, 0, ranks)
    return loops.repeat(width, fill, start)[0]


def _ranks(bits: jax.Array, is_preferred: jax.Array, numbers: jax.Array) -> jax.Array:
    """uint32 above 0, in random order but for the preferred."""
    lot = bits >> 2 & ~_NUMBER
    return _LEGAL | jnp.where(is_preferred, _PREFERRED, 0) | lot | numbers.astype(jnp.uint32)


def _number(rank: jax.Array) -> jax.Array:
    return jnp.where(rank == 0, ABSENT, (rank & _NUMBER).astype(jnp.int32))
