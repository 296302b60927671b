"""Which root actions may be chosen after a race. For one lane."""

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.decision.result import Promise, Standing
from jaxupo.decision.statistics import RootStatistics

# In standard deviations of a return, the least by which a promise must pass the winner's Q. Less is
# mostly the noise of the model's few samples.
_LEAST_PROMISE = 0.15
_LEAST_ADVANTAGE = 0.03  # likewise, over the promise to the race's winner. More heeds it less.
# Of the model's Q against the race's, where its policy leads, and the race so measures it well.
# With less, a gamble more often beats a policy that must react. With more, risks are overlooked.
_WEIGHT_IF_LEADING = 0.85
_ROUNDING = 1e-3  # of Q, for returns that do not vary


def candidates(statistics: RootStatistics, standing: Standing) -> jax.Array:
    """bool[A]: the race's finalists, unless they all tie or a model credibly promises more."""
    found, stays, promise, originals = standing
    if stays is not None:
        found = _staying_if_all_tie(statistics, found, stays)
    if promise is not None:
        found = _as_promised(statistics, found, promise)
    if originals is not None:  # a copy may yet differ in a rare case, and was not played itself
        found = jnp.zeros_like(found).at[originals].max(found)
    return found


def _staying_if_all_tie(raced: RootStatistics, finalists: jax.Array, stays: jax.Array) -> jax.Array:
    """With nothing to choose by, keeping the state loses no options, and adds samples."""
    q, is_visited = raced.mean[:, -1], raced.visits > 0
    all_tie = ((q == pick(q, is_visited.argmax())) | ~is_visited).all()
    return jnp.where(all_tie & (stays & is_visited).any(), stays & is_visited, finalists)


def _as_promised(raced: RootStatistics, finalists: jax.Array, promise: Promise) -> jax.Array:
    """The model's best action in place of the finalists, if it credibly promises more.

    The race's Q is that of a stored policy, which fails in states that the model still lacks. Later
    decisions will add those, as the model's own Q assumes. A model that leads is always credible.
    """
    actions, means = promise.actions, raced.mean[:, -1]
    weight, earned = jnp.where(promise.leads, _WEIGHT_IF_LEADING, 1), pick(means, actions)
    promised = earned + weight.astype(earned.dtype) * (promise.q - earned)
    promised = jnp.where(promise.is_known & (pick(raced.visits, actions) > 0), promised, -jnp.inf)
    winner = jnp.where(finalists, means, -jnp.inf).argmax()
    q, deviation = means[winner], jnp.sqrt(raced.variance[winner, -1])
    best = promised.max() - _ROUNDING * jnp.abs(q)
    advantage = best - jnp.where(actions == winner, promised, -jnp.inf).max()
    is_more = (best > q + _LEAST_PROMISE * deviation) & (advantage > _LEAST_ADVANTAGE * deviation)
    own = jnp.arange(len(finalists)) == actions[promised.argmax()]
    return jnp.where(is_more & (promise.leads | (best < promise.reach)), own, finalists)
