"""Joining the races that several calls ran from one state. It is written for one lane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import select
from jaxupo.decision.paired import most_visited
from jaxupo.decision.result import Gains, Standing
from jaxupo.decision.statistics import RootStatistics
from jaxupo.search.race import Race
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
        incumbent, gains: As in `Standing`.
    """

    iterations: jax.Array
    visits: jax.Array
    mean: jax.Array
    variance: jax.Array
    incumbent: jax.Array | None = None
    gains: Gains | None = None

    @classmethod
    def empty(cls, lane: Lane, has_incumbent: bool = True) -> "Pool":
        zeros = jnp.zeros(lane.shape.num_actions, lane.dtype)
        counts, gains = zeros.astype(jnp.int32), Gains(zeros, zeros)
        pool = cls(jnp.float32(0), counts, zeros[:, None], zeros[:, None])
        return pool._replace(incumbent=counts[0], gains=gains) if has_incumbent else pool

    @classmethod
    def of(cls, race: Race, iterations: jax.Array, num_actions: int) -> "Pool":
        pool = cls(iterations.astype(jnp.float32), *race.statistics(num_actions)[:3])
        if race.incumbent is None:
            return pool
        arm, _, gains = race.incumbent
        return pool._replace(incumbent=arm % num_actions, gains=race.by_action(gains, num_actions))

    def statistics(self) -> RootStatistics:
        return RootStatistics(self.visits, self.mean, self.variance)


def pooled(lane: Lane, own: Pool, trust: jax.Array) -> tuple[Pool, Standing]:
    """The `pool` of the memory's payload with one more race.

    Among pooled races, all actions that were visited are finalists. The earlier races are dropped
    if they were for another decision, or if the policies have changed since.
    """
    pool, finalists = own, most_visited(own.visits)
    if (memory := lane.query.memory) is not None:
        earlier: Pool = memory.payload.pool
        joined = _joined(earlier, own)
        goes_on = memory.is_same & (earlier.iterations > 0) & ~_has_changed(earlier, own)
        pool, finalists = select(goes_on, (joined, joined.visits > 0), (pool, finalists))
    return pool, Standing(finalists, pool.incumbent, pool.gains, trust)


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
    adds_up = old.incumbent == new.incumbent
    gains = jax.tree.map(lambda earlier, own: own + adds_up * earlier, old.gains, new.gains)
    return Pool(iterations, visits, mean, variance, new.incumbent, gains)


def _has_changed(old: Pool, new: Pool) -> jax.Array:
    variance = jnp.maximum(old.variance, new.variance)[:, 0]
    has_variance = jnp.maximum(old.visits, new.visits) > 1
    usual = variance.sum() / jnp.maximum(has_variance.sum(), 1)
    counts = [jnp.maximum(each.visits, 1).astype(variance.dtype) for each in (old, new)]
    error = jnp.sqrt(jnp.maximum(variance, usual) * (1 / counts[0] + 1 / counts[1]))
    has_moved = jnp.abs(new.mean - old.mean)[:, 0] > _CHANGED * error
    return (has_moved & (old.visits > 0) & (new.visits > 0)).any() & has_variance.any()
