"""Decisions among actions that were played on the same scenarios."""

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.lanewise import ordered_sum
from jaxupo.decision import rules
from jaxupo.decision.rules import Decision
from jaxupo.decision.statistics import RootStatistics, Samples, moments, samples_of, sum_by_action
from jaxupo.problem.hashing import Stream
from jaxupo.settings import Settings

# Standard deviations over the temperature of the soft maximum. More finds rewards that random play
# hides, and favours gambles. Tuned on the paper's domains.
OPTIMISM = 0.75
_LARGEST_EXPONENT = 60  # keeps a sum of exponentials within float32


def decide_paired(
    stream: Stream,
    statistics: RootStatistics,
    settings: Settings,
    settled: jax.Array,
    rounds: jax.Array,
) -> Decision:
    """The finalist with the best soft value, over the rounds that every finalist played.

    Args:
        statistics: With the first reward and the return of each of N trajectories.
        settled: bool[N], false for the trajectories of a round that the budget cut short.
        rounds: int32[N], the round of each in its tree.
    """
    actions, values = samples_of(statistics, "The paired decision")
    action = over_lanes(
        lambda inputs, _: _choose(inputs[0], inputs[1], len(statistics.visits)),
        (stream, Samples(jnp.where(settled, actions, -1), values)),
    )
    return _with_copies_grouped(action, statistics)


def on_common_scenarios(
    statistics: RootStatistics, settings: Settings, settled: jax.Array, rounds: jax.Array
) -> RootStatistics:
    """The returns' statistics with each scenario's effect taken off.

    An action that dropped out played only the early scenarios, which may be good or bad for all.
    """
    actions, values = samples_of(statistics, "The paired decision")
    by_tree = (each.reshape(settings.trees, -1) for each in (actions, values[:, -1], rounds))
    return _against_leaders(*by_tree, statistics.visits)


@jax.jit
def _against_leaders(
    actions: jax.Array, returns: jax.Array, rounds: jax.Array, visits: jax.Array
) -> RootStatistics:
    """From [K, N] each. A scenario's effect is what its tree's most visited action earned."""

    def less_effect(
        actions: jax.Array, returns: jax.Array, rounds: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        leader = jnp.zeros_like(visits).at[actions].add(actions >= 0).argmax()
        effects = jnp.where(actions == leader, returns, 0)
        places = rounds % len(rounds)  # with a memory, rounds count on from earlier searches
        return returns - jnp.zeros_like(effects).at[places].add(effects)[places], actions == leader

    def totals(terms: jax.Array) -> jax.Array:
        own = jnp.where(actions >= 0, terms, 0)
        return jnp.zeros(len(visits), terms.dtype).at[actions].add(own)

    (fair, leads), count = (
        jax.vmap(less_effect)(actions, returns, rounds),
        visits.astype(returns.dtype),
    )
    mean = totals(fair) / jnp.maximum(count, 1)
    variance = totals((fair - mean[actions]) ** 2) / jnp.maximum(count - 1, 1)
    mean += returns.mean(where=leads | ~leads.any())
    return RootStatistics(visits, mean[:, None], variance[:, None])


def decide_finalist(stream: Stream, statistics: RootStatistics, settings: Settings) -> Decision:
    """The best Q among the most visited actions, which played the same scenarios."""
    action = rules.best_in_one(stream, statistics.mean[:, -1], _finalists(statistics.visits))
    return _with_copies_grouped(action, statistics)


def _finalists(visits: jax.Array) -> jax.Array:
    return (visits == visits.max(axis=0)) & (visits > 0)


def _with_copies_grouped(action: jax.Array, statistics: RootStatistics) -> Decision:
    visits, q = statistics.visits, statistics.mean[:, -1]
    alike = (visits[:, None] == visits[None]) & (q[:, None] == q[None])
    return rules.decision_for(action, alike & (visits > 0)[None], statistics)


def _choose(stream: Stream, samples: Samples, num_actions: int) -> jax.Array:
    """int32[L]. The first reward counts at its mean, and what follows at its soft maximum."""
    first, whole = samples.values[:, 0], samples.values[:, -1]
    parts = samples._replace(values=jnp.stack([first, whole - first], axis=1))
    statistics = moments(parts, num_actions)
    value = statistics.mean[:, 0] + _soft_maximum(parts, statistics)
    return rules.best(stream, value, _finalists(statistics.visits))


def _soft_maximum(samples: Samples, statistics: RootStatistics) -> jax.Array:
    """T·log E[exp(x / T)] of the last column, as float[A, L], where T = its std / OPTIMISM.

    Random rollouts undervalue a state in which the choice of action matters. Weighting the good
    outcomes makes up for some of that and, unlike a bonus for spread, never favours a gamble whose
    every outcome is worse.
    """
    mean, variance = statistics.mean[:, -1:], statistics.variance[:, -1:]
    count = statistics.visits[:, None].astype(mean.dtype)
    squares, total = ordered_sum(lambda one: one, (jnp.maximum(count - 1, 0) * variance, count))
    temperature = jnp.sqrt(squares / jnp.maximum(total, 1)) / OPTIMISM
    divisor = jnp.where(temperature > 0, temperature, 1)

    def weight(values: jax.Array, mean: jax.Array, divisor: jax.Array) -> jax.Array:
        return jnp.exp(jnp.minimum((values - mean) / divisor, _LARGEST_EXPONENT))

    later = samples._replace(values=samples.values[:, -1:])
    weights = sum_by_action(later, weight, mean, jnp.broadcast_to(divisor, mean.shape))
    return (mean + temperature * jnp.log(weights / jnp.maximum(count, 1)))[:, 0]
