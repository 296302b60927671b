"""Joining the races that several calls ran from one state. It is written for one lane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import select
from jaxupo.decision.statistics import RootStatistics
from jaxupo.problem.exporting import exportable
from jaxupo.simulation.batch import Lane
from jaxupo.simulation.fingerprint import Fingerprint

# Standard errors by which a Q must move to show that the policy behind it has changed. Among 4,096
# actions, chance alone does that in one call of 400.
_CHANGED = 5
_MOST_VISITS = 2**30


@exportable("Pool")
class Pool(NamedTuple):
    """What the races from one state have found. All zeros make an empty one.

    Attributes:
        state, steps_left: The root's fingerprint, and the steps that were left there.
        iterations: float32, of all those races.
        visits, mean, variance: As in `RootStatistics`.
    """

    state: Fingerprint
    steps_left: jax.Array
    iterations: jax.Array
    visits: jax.Array
    mean: jax.Array
    variance: jax.Array

    def statistics(self) -> RootStatistics:
        return RootStatistics(self.visits, self.mean, self.variance)

    def is_for(self, lane: Lane) -> jax.Array:
        """Whether this search goes on with the same decision."""
        state = lane.model.fingerprint(jnp.int32(0), lane.query.state)
        is_same = state.equals(self.state) & (lane.query.steps_left == self.steps_left)
        return is_same & (self.iterations > 0)


def pooled(
    lane: Lane, earlier: Pool | None, race: RootStatistics, iterations: jax.Array
) -> tuple[Pool, jax.Array]:
    """The pool with one more race, and bool[A]: the actions that may be chosen.

    Those are the race's finalists or, among pooled races, all that were visited. The earlier races
    are dropped if they were from another state, or if the policies have changed since.
    """
    state = lane.model.fingerprint(jnp.int32(0), lane.query.state)
    own = Pool(state, lane.query.steps_left, iterations.astype(jnp.float32), *race[:3])
    finalists = (race.visits == race.visits.max()) & (race.visits > 0)
    if earlier is None:
        return own, finalists
    joined = _joined(earlier, own)
    goes_on = earlier.is_for(lane) & ~_has_changed(earlier, own)
    return select(goes_on, (joined, joined.visits > 0), (own, finalists))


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
