"""From root statistics to an action."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo.decision import grouping
from jaxupo.decision.statistics import RootStatistics
from jaxupo.errors import JaxupoError, unknown_name
from jaxupo.hashing import Stream
from jaxupo.settings import RULE_OPTIONS, Settings, make_settings


class Decision(NamedTuple):
    """An action and the evidence for it. Read the fields by name: more may be added.

    Attributes:
        action: int32 scalar.
        q_values: float[A], each action's mean return, 0 where unvisited.
        visits: int32[A]
        groups: bool[A, A], true where two actions count as equivalent. Unvisited and illegal
            actions are in no group, not even their own.
        finite: bool scalar. False if a NaN or infinite reward reached the statistics, in which
            case the action is legal but arbitrary.
        statistics: The `RootStatistics` that were decided on.
        tree: The search's `Tree`, from a planner with `return_tree=True`.
    """

    action: jax.Array
    q_values: jax.Array
    visits: jax.Array
    groups: jax.Array
    finite: jax.Array
    statistics: RootStatistics
    tree: Any = None


def greedy(key: chex.PRNGKey, statistics: RootStatistics) -> Decision:
    """The visited action with the best Q, ties at random: plain MCTS's decision."""
    return decide(Stream.from_key(key), statistics, make_settings(agent="mcts"))


def aupo(key: chex.PRNGKey, statistics: RootStatistics, **options: Any) -> Decision:
    """The best action of the best group, where actions are grouped until their rewards differ.

    Two actions are grouped if their confidence intervals overlap at every depth of `statistics`.
    An action's abstract Q is the mean return over all visits to its row of the grouping matrix.
    The rule takes the row with the best abstract Q, then the best Q in that row.

    >>> import jaxupo
    >>> actions, returns = [0, 0, 1, 1], [1.0, 1.0, 3.0, 3.0]
    >>> statistics = jaxupo.root_statistics(actions, [[r] for r in returns], returns, 2)
    >>> int(jaxupo.aupo(jax.random.key(0), statistics, confidence=0.8).action)
    1

    Args:
        **options: Any of the planner's options `confidence`, `std_confidence`, `std_filter`,
            `return_filter`, `min_samples`, `std_interval`, `grouping`, `threshold` and
            `elimination`, with the same defaults.
    """
    for name in options:
        if name not in RULE_OPTIONS:
            raise unknown_name("option of the AUPO rule", name, RULE_OPTIONS)
    depth = _checked(statistics).mean.shape[1] - 1
    settings = make_settings(agent="aupo", root="uniform", depth=depth, **options)
    return decide(Stream.from_key(key), statistics, settings)


def random_abs(
    key: chex.PRNGKey, statistics: RootStatistics, group_probability: chex.Numeric = 0.5
) -> Decision:
    """AUPO's choice, on groups in which each pair is joined by chance: the paper's control."""
    settings = make_settings(agent="random-abs", group_probability=group_probability)
    return decide(Stream.from_key(key), statistics, settings)


def decide(stream: Stream, statistics: RootStatistics, settings: Settings) -> Decision:
    """The decision of `settings.agent`. With no visited action it is action 0."""
    visits, q = _checked(statistics).visits, statistics.mean[:, -1]
    candidates = visits > 0
    if settings.agent in ("aupo", "random-abs"):
        groups = _groups(stream.fold(0), statistics, settings)
        if settings.elimination is not None:
            candidates &= ~grouping.eliminated(statistics, settings)
        candidates = groups[_best(stream.fold(1), _abstract_q(groups, visits, q), candidates)]
    else:
        groups = grouping.single_groups(statistics)
    action = _best(stream.fold(2), q, candidates)
    return Decision(action, q, visits, groups, jnp.isfinite(q).all(), statistics)


def _groups(stream: Stream, statistics: RootStatistics, settings: Settings) -> jax.Array:
    if settings.agent == "random-abs":
        return grouping.random_groups(stream, statistics, jnp.asarray(settings.group_probability))
    return grouping.aupo_groups(statistics, settings)


def _abstract_q(groups: jax.Array, visits: jax.Array, q: jax.Array) -> jax.Array:
    """float[A], less a constant: the best Q is taken off first, so that the sums stay precise."""
    weights = jnp.where(groups, visits[None], 0).astype(q.dtype)
    regret = q - jnp.where(visits > 0, q, -jnp.inf).max()
    return (weights * regret[None]).sum(axis=1) / jnp.maximum(weights.sum(axis=1), 1)


def _best(stream: Stream, values: jax.Array, candidates: jax.Array) -> jax.Array:
    """The index of a highest value among the candidates, ties at random."""
    tied = candidates & ~(values < jnp.where(candidates, values, -jnp.inf).max())
    lots = stream.bits(jnp.arange(len(values))) | 1
    return jnp.argmax(jnp.where(tied, lots, 0)).astype(jnp.int32)


def _checked(statistics: RootStatistics) -> RootStatistics:
    if not isinstance(statistics, RootStatistics) or jnp.ndim(statistics.mean) != 2:
        raise JaxupoError(
            "Expected the statistics of one search, from jaxupo.root_statistics or "
            "decision.statistics. For a batch use jax.vmap."
        )
    return statistics
