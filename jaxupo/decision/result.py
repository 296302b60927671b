"""What a search gives for one state: evidence, from which `choice` takes the action."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.scatters import tallied
from jaxupo.decision.statistics import RootStatistics
from jaxupo.decision.tree import Tree

# The sum of an action's gains over the root of their squares, past which it replaces a trusted
# incumbent. That is their number of standard errors, or the root of their count if they are equal.
_CONVINCING = 2.0


class Rounds(NamedTuple):
    """Of N trajectories whose root actions took turns on common scenarios.

    Attributes:
        settled: bool[N], false for those of a round that the budget cut short.
        numbers: int32[N], the round of each in its tree.
    """

    settled: jax.Array
    numbers: jax.Array


class Bounds(NamedTuple):
    """Between which a Q is proven to lie. They may be infinite."""

    low: jax.Array
    high: jax.Array

    def seen_by(self, sign: jax.Array) -> "Bounds":
        """The other player's where the `sign` is −1."""
        return Bounds(
            jnp.where(sign > 0, self.low, -self.high), jnp.where(sign > 0, self.high, -self.low)
        )

    def clipped(self, values: jax.Array) -> jax.Array:
        return jnp.minimum(jnp.maximum(values, self.low), self.high)


class Gains(NamedTuple):
    """The sums of some arms' gains over one arm in the same scenarios, and of their squares."""

    total: jax.Array
    squares: jax.Array

    def added(self, arms: jax.Array, gains: jax.Array) -> "Gains":
        """With a gain for each of these arms int32[T]. Those out of range stand for none."""
        return Gains(tallied(self.total, arms, gains), tallied(self.squares, arms, gains**2))


class Standing(NamedTuple):
    """How a race among A root actions ended.

    Attributes:
        finalists: bool[A], those whose Q can be compared.
        incumbent: int32, the action that is taken unless another has done clearly better, or None.
        gains: [A], over the incumbent. Without them, it is taken.
        trust: float32 from 0 to 1, how far the incumbent rests on more than a guess.
    """

    finalists: jax.Array
    incumbent: jax.Array | None = None
    gains: Gains | None = None
    trust: jax.Array | None = None

    def contenders(self) -> jax.Array:
        """bool[A]: the finalists that did clearly better than any incumbent, or else that one."""
        if self.incumbent is None:
            return self.finalists
        better = jnp.zeros_like(self.finalists)
        if self.gains is not None and self.trust is not None:
            margin = _CONVINCING * self.trust * jnp.sqrt(self.gains.squares)
            better = self.finalists & (self.gains.total > margin)
        return better | ~better.any() & (jnp.arange(len(better)) == self.incumbent)

    def winner(self, q: jax.Array) -> jax.Array:
        """int32, the first contender with the highest Q."""
        return jnp.where(self.contenders(), q, -jnp.inf).argmax().astype(jnp.int32)


class Result(NamedTuple):
    """The evidence on A root actions. What a search does not have is None.

    Attributes:
        iterations: int32, in each tree.
        finite: bool, false if it met a NaN or infinite reward that the statistics may not show.
        menu: float32[A, D], the codes that the actions stand for, if they are not listed.
        sequence: The codes of the best sequence that it found, one for each step of the look-ahead.
        bounds: float[A] each, in a game.
    """

    statistics: RootStatistics
    iterations: jax.Array
    finite: jax.Array | bool = True
    rounds: Rounds | None = None
    standing: Standing | None = None
    menu: jax.Array | None = None
    sequence: jax.Array | None = None
    tree: Tree | None = None
    bounds: Bounds | None = None
