"""Listed actions. A code is the action's own number, an int32 scalar."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.actions import action_sets
from jaxupo.actions.codec import Codec, Drawn, Kind
from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.hoisting import hoist
from jaxupo.compiler.lanes.lanewise import WIDE
from jaxupo.problem.calls import checked_legal_actions, checked_scalar
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream, below

ANY = -1  # as a code: a random legal action


@dataclasses.dataclass(frozen=True, eq=False)
class ListedCodec(Codec):
    kind: ClassVar[Kind] = "listed"

    def blank(self) -> jax.Array:
        return jnp.int32(0)

    def encode(self, action: Any) -> jax.Array:
        return checked_scalar("rollout_policy", action, "integer")

    def decode(self, code: jax.Array) -> jax.Array:
        return code

    def draw(self, stream: Stream, state: State) -> Drawn:
        def in_lanes(inputs: tuple[Stream, State], mask: Callable[[State], jax.Array]) -> Drawn:
            legal = mask(inputs[1])
            return Drawn(best(inputs[0], jnp.zeros(legal.shape), legal), legal)

        mask = hoist(functools.partial(checked_legal_actions, self.domain), state)
        return over_lanes(in_lanes, (stream, state), mask)

    def complete(
        self, state: State, code: jax.Array, is_played: bool = False
    ) -> tuple[jax.Array, np.bool_]:
        """The code as it is. Whoever gives one holds the legal set already: see `repaired`."""
        return code, np.True_


def repaired(
    codes: jax.Array | None, bits: jax.Array, legal: jax.Array | None, count: int, alike: bool
) -> jax.Array:
    """int32[L]: each code that is legal, and in place of any other a random legal one.

    Args:
        bits: Random uint32[L].
        legal: The action sets, or None if all `count` actions are legal.
        alike: Whether equal bits should tend to give equal actions from sets that differ.
    """
    if legal is None:
        random = below(bits, count)
    else:
        random = (action_sets.draw_alike if alike else action_sets.draw)(bits, legal, count)
    if codes is None:
        return random
    usable = (codes >= 0) & (codes < count)
    if legal is not None:
        usable &= ~action_sets.lacks(legal, codes, count)
    return jnp.where(usable, codes, random)


def best(stream: Stream, values: jax.Array, candidates: jax.Array) -> jax.Array:
    """The index int32[L] of a highest value among the candidates (both [A, L]), ties at random."""
    index = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    lots = jnp.where(candidates, stream.bits(index) | 1, 0)
    index = jnp.where(candidates, index, 0)
    values = jnp.where(candidates & ~jnp.isnan(values), values, -jnp.inf)

    def better(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        first = (a[0] > b[0]) | (a[0] == b[0]) & (a[1] >= b[1])
        return tuple(lax.select(first, x, y) for x, y in zip(a, b, strict=True))

    # One pass. Given a maximum and then a comparison, XLA may compute the values twice and round
    # them differently, which leaves no value equal to the maximum.
    nothing = (np.array(-np.inf, values.dtype), np.uint32(0), np.int32(0))
    if len(values) <= WIDE or is_accelerated():
        return lax.reduce((values, lots, index), nothing, better, (0,))[2]
    start = tuple(
        jnp.full(values.shape[1:], each) for each in nothing
    )  # a long one is not vectorised
    return loops.scan(lambda a, b: (better(a, b), None), start, (values, lots, index))[0][2]
