"""Training targets from a search: weights on the root's actions, and a value. For one lane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import highest
from jaxupo.decision.statistics import RootStatistics

_LOWEST_LOGIT = -12.0  # below the best, so that evidence can outweigh any prior
_LOWEST_EVIDENCE = -1e6
_LARGEST_LOGIT = 1e30


class RootPrior(NamedTuple):
    """The prior's logits at the root, and any noise on them. Each is float32[A]."""

    logits: jax.Array
    noise: jax.Array

    @property
    def noisy(self) -> jax.Array:
        return self.logits + self.noise


class ImprovedPolicy(NamedTuple):
    """The prior, moved toward the actions with the better Q.

    Attributes:
        prior, evidence: float[A], the two terms of the weights' logits.
        weights: float[A], all 0 if no action is legal.
        value: float scalar, the mean Q under the weights.
    """

    prior: jax.Array
    evidence: jax.Array
    weights: jax.Array
    value: jax.Array


@jax.jit
def improved_policy(
    statistics: RootStatistics, prior: jax.Array | None, legal: jax.Array
) -> ImprovedPolicy:
    """Weights in proportion to `prior · exp(Q / T)`, where T falls as the evidence grows.

    An unvisited action's Q is the mean of the others under the prior. So if the visited actions'
    Q are exact, the weights are worth at least as much as the prior.
    """
    visited, q = statistics.visits > 0, statistics.mean[:, -1]
    logits = jnp.zeros_like(q) if prior is None else prior.astype(q.dtype)
    logits = jnp.maximum(relative_logits(logits, legal), _LOWEST_LOGIT)
    best = jnp.where(visited.any(), q.max(where=visited, initial=-jnp.inf), 0)
    gaps = jnp.where(visited, q - best, 0)
    gaps = jnp.where(visited, gaps, (_softmax(logits, visited) * gaps).sum())
    evidence = gaps / jnp.maximum(_temperature(statistics, gaps), jnp.finfo(q.dtype).tiny)
    evidence = jnp.maximum(evidence, _LOWEST_EVIDENCE)
    weights = _softmax(logits + evidence, legal)
    return ImprovedPolicy(logits, evidence, weights, best + (weights * gaps).sum())


def relative_logits(logits: jax.Array, legal: jax.Array | None) -> jax.Array:
    """float[A, ...], finite and with 0 for the best `legal` action. A NaN is the lowest."""
    logits = jnp.clip(jnp.nan_to_num(logits, nan=-_LARGEST_LOGIT), -_LARGEST_LOGIT, _LARGEST_LOGIT)
    logits = logits if legal is None else jnp.where(legal, logits, -_LARGEST_LOGIT)
    # `highest` is for lanes. Of one state's constant logits, XLA would take seconds to fold it.
    return logits - (highest(logits) if logits.ndim > 1 else logits.max())


def _softmax(logits: jax.Array, members: jax.Array) -> jax.Array:
    top = logits.max(where=members, initial=jnp.finfo(logits.dtype).min)
    shares = jnp.where(members, jnp.exp(logits - top), 0)
    return shares / jnp.maximum(shares.sum(), 1)


def _temperature(statistics: RootStatistics, gaps: jax.Array) -> jax.Array:
    """The standard error of the best-known Q.

    The spread of the Q values also bounds the noise, and is all there is after one visit each.
    """
    visits = statistics.visits.astype(gaps.dtype)
    freedom, visited = jnp.maximum(visits - 1, 0), visits > 0
    pooled = (freedom * statistics.variance[:, -1]).sum() / jnp.maximum(freedom.sum(), 1)
    spread = gaps.var(where=visited | ~visited.any())
    variance = jnp.where(freedom.any(), jnp.minimum(pooled, spread), spread)
    return jnp.sqrt(variance / jnp.maximum(visits.max(), 1))
