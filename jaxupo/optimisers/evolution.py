"""Evolution of sequences of priorities, for a factored action space.

Half of a generation plays a few elites on many new scenarios, and half plays their mutations on the
first of those. Each is compared with the best sequence, on common random numbers. The best
mutations replace the worse half of the elites, whose evidence adds up until one of them takes the
lead. So no sequence takes it on the scenarios that selected it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions.ranges import Ranges
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import get_row, pick
from jaxupo.optimisers import tuning
from jaxupo.optimisers.interface import Generation, Room
from jaxupo.optimisers.mutations import Mutant, merged, mutated
from jaxupo.problem.hashing import Stream

LEAST_BATCH = 16


def elite_count(batch: int) -> int:
    return tuning.FEW_ELITES if batch < 128 else 2 * tuning.FEW_ELITES


def mutation_count(batch: int) -> int:
    return batch // 2 // (1 if batch < 64 else 2 if batch < 256 else 4)


class Evidence(NamedTuple):
    """Each is float[F]: the number of an elite's returns, and sums of their gains over the best."""

    visits: jax.Array
    total: jax.Array
    squares: jax.Array

    def mean(self) -> jax.Array:
        return self.total / jnp.maximum(self.visits, 1)

    def variance(self) -> jax.Array:
        deviations = jnp.maximum(self.squares - self.total * self.mean(), 0)
        return deviations / jnp.maximum(self.visits - 1, 1)

    def against(self, leader: jax.Array) -> "Evidence":
        """As gains over this elite."""
        own = jax.tree.map(lambda each: each[leader], self)
        is_leader, mean = np.arange(len(self.visits)) == leader, self.mean() - own.mean()
        count = jnp.where(leader == 0, self.visits, jnp.minimum(self.visits, own.visits))
        variance = jnp.where(np.arange(len(count)) == 0, own.variance(), self.variance())
        squares = jnp.maximum(count - 1, 0) * variance + count * mean**2
        rebased = Evidence(count, count * mean, jnp.where(is_leader, 0, squares))
        return jax.tree.map(lambda a, b: jnp.where(leader == 0, a, b), self, rebased)


class Evolution(NamedTuple):
    """F elites, the best first.

    Attributes:
        elites: float32[F, H, D]
        is_allowed: bool[D], as in the `Ranges`. It is dear to compute, and so kept.
    """

    elites: jax.Array
    evidence: Evidence
    is_allowed: jax.Array

    @classmethod
    def init(cls, elites: jax.Array, ranges: Ranges, dtype: np.dtype) -> "Evolution":
        zeros = jnp.zeros(len(elites), dtype)
        return cls(elites, Evidence(zeros, zeros, zeros), ranges.is_allowed)

    def ask(self, room: Room, stream: Stream, number: jax.Array) -> Generation:
        half, count = room.batch // 2, len(self.elites)
        labels = jnp.asarray(room.ranges.labels)  # a constant comes back from tracing as NumPy's
        ranges = room.ranges._replace(is_allowed=self.is_allowed, labels=labels)
        stream, size = stream.fold(number), mutation_count(room.batch)

        def child(stream: Stream) -> Mutant:
            return mutated(stream, ranges, room.steps, self.elites)

        streams = stream.fold(-1).fold(np.arange(size, dtype=np.int32))
        children = jax.vmap(child)(Stream(*map(computed_once, streams)))
        rows = [jnp.moveaxis(each, 0, -1) for each in (self.elites, children.sequence)]

        def act(depth: jax.Array, features: None) -> jax.Array:
            now = [get_row(each, depth.ravel()[0]) for each in rows]  # all are at one depth
            return jnp.concatenate([jnp.tile(x, (1, half // x.shape[1])) for x in now], axis=1)

        numbers = np.concatenate([np.arange(half, dtype=np.int32) // n for n in (count, size)])
        return Generation(act, stream, jnp.asarray(numbers), children)

    def tell(self, room: Room, children: Mutant, returns: jax.Array) -> "Evolution":
        count, (first, second) = len(self.elites), jnp.split(jnp.nan_to_num(returns), 2)
        of_elites, of_children = (
            first.reshape(-1, count),
            second.reshape(-1, len(children.sequence)),
        )
        gains, old = of_elites - of_elites[:, :1], self.evidence
        evidence = Evidence(
            old.visits + len(gains), old.total + gains.sum(0), old.squares + (gains**2).sum(0)
        )
        is_convincing = evidence.total > tuning.CONVINCING * jnp.sqrt(evidence.squares)
        leader = jnp.where(is_convincing, evidence.mean(), 0).argmax()
        evidence = evidence.against(leader)
        hopes = jnp.where(evidence.squares > 0, evidence.mean(), -np.inf)  # copies come last
        _, kept = jax.lax.top_k(jnp.where(np.arange(count) == leader, np.inf, hopes), count // 2)
        rising = self._rising(children, of_children - of_elites[: len(of_children), :1])
        zeros = jnp.zeros(count // 2, returns.dtype)
        return Evolution(
            elites=jnp.concatenate([pick(self.elites, kept), rising]),
            evidence=jax.tree.map(lambda each: jnp.append(pick(each, kept), zeros), evidence),
            is_allowed=self.is_allowed,
        )

    def _rising(self, children: Mutant, gains: jax.Array) -> jax.Array:
        """The best mutants by their gains float[S, C].

        If several blocks gained, the last place goes to them all together.
        """
        gains = gains.sum(axis=0)
        _, places = jax.lax.top_k(gains, len(self.elites) // 2)
        best = pick(children.sequence, places)
        of_blocks = jnp.where(children.is_block, gains, 0)
        is_used = of_blocks > tuning.WORTH_MERGING * jnp.maximum(of_blocks.max(), 0)
        last = jnp.where(is_used.sum() > 1, merged(self.elites[0], children, is_used), best[-1])
        return jnp.concatenate([best[:-1], last[None]])
