"""Joining the races that several calls ran from one state. It is written for one lane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import select
from jaxupo.decision.paired import most_visited
from jaxupo.decision.statistics import RootStatistics
from jaxupo.simulation.batch import Lane

# Standard errors by which a Q must move to show that the policy behind it has changed. Among 4,096
# actions, chance alone does that in one call of 400.
_CHANGED = 5
_MOST_VISITS = 2**30


class Pool(NamedTuple):
    """What the races from one state have found. All zeros make an empty one.

    Attributes:
        iterations: float32, of all those races.
        visits, mean, variance: As in `RootStatistics`.
    """

    iterations: jax.Array
    visits: jax.Array
    mean: jax.Array
    variance: jax.Array

    @classmethod
    def empty(cls, lane: Lane) -> "Pool":
        zeros = jnp.zeros((lane.shape.num_actions, 1), lane.dtype)
        return cls(jnp.float32(0), jnp.zeros(len(zeros), jnp.int32), zeros, zeros)

    def statistics(self) -> RootStatistics:
        return RootStatistics(self.visits, self.mean, self.variance)


def pooled(lane: Lane, race: RootStatistics, iterations: jax.Array) -> tuple[Pool, jax.Array]:
    """The `pool` of the memory's payload with one more race, and its finalists as bool[A].

    Among pooled races those are all actions that were visited. The earlier races are dropped if
    they were for another decision, or if the policies have changed since.
    """
    own = Pool(iterations.astype(jnp.float32), *race[:3]), most_visited(race.visits)
    if (memory := lane.query.memory) is None:
        return own
    earlier: Pool = memory.payload.pool
    joined = _joined(earlier, own[0])
    goes_on = memory.is_same & (earlier.iterations > 0) & ~_has_changed(earlier, own[0])
    return select(goes_on, (joined, joined.visits > 0), own)


def _joined(old: Pool, new: Pool) -> Pool:
    """Each action's races are weighted by its visits, once their scenarios' effect is taken off."""
    iterations, dtype = old.iterations + new.iterations, new.mean.dtype
    before, now = (each.visits.astype(dtype)[:, None] for each in (old, new))
    share, change = now / jnp.maximum(before + now, 1), new.mean - old.mean
    precision = before * share
    effect = (precision * change).sum() / jnp.maximum(precision.sum(), 0.5)
    level = effect * (new.iterations / iterations).astype(dtype)
    mean = jnp.where(before + now > 0, old.mean + level + share * (change - effect), 0)
    variance = old.variance + share * (new.variance - old.variance)
    visits = jnp.minimum(old.visits + new.visits, _MOST_VISITS)
    return new._replace(iterations=iterations, visits=visits, mean=mean, variance=variance)


def _has_changed(old: Pool, new: Pool) -> jax.Array:
    variance = jnp.maximum(old.variance, new.variance)[:, 0]
    has_variance = jnp.maximum(old.visits, new.visits) > 1
    usual = variance.sum() / jnp.maximum(has_variance.sum(), 1)
    counts = [jnp.maximum(each.visits, 1).astype(variance.dtype) for each in (old, new)]
    error = jnp.sqrt(jnp.maximum(variance, usual) * (1 / counts[0] + 1 / counts[1]))
    has_moved = jnp.abs(new.mean - old.mean)[:, 0] > _CHANGED * error
    return (has_moved & (old.visits > 0) & (new.visits > 0)).any() & has_variance.any()
