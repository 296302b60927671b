"""The rule of the paired planner, whose root actions took turns on common scenarios."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.actions.listed import best
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.kernels import in_one_kernel
from jaxupo.compiler.lanes.lanewise import WIDE, ordered_sum
from jaxupo.decision.result import Result
from jaxupo.decision.statistics import (
    RootStatistics,
    Samples,
    moments,
    samples_of,
    sum_by_action,
)
from jaxupo.problem.hashing import Stream
from jaxupo.settings import Settings

# Standard deviations over the temperature of the soft maximum. More finds rewards that random play
# hides, and favours gambles. Tuned on the paper's domains.
OPTIMISM = 0.75
_LARGEST_EXPONENT = 60  # keeps a sum of exponentials within float32


def best_finalist(stream: Stream, result: Result, settings: Settings) -> jax.Array:
    """The finalist with the best soft value, over the rounds that were finished.

    The statistics have the first reward and the return of each trajectory.
    """
    assert result.rounds is not None
    statistics, (settled, rounds) = result.statistics, result.rounds
    actions, values = samples_of(statistics, "The paired decision")
    samples, count = Samples(jnp.where(settled, actions, -1), values), len(statistics.visits)
    readmitted = None
    if settings.memory:  # the finalists may then have played different scenarios
        by_tree = (_by_tree(settings, each) for each in (samples.actions, rounds))
        trees = jax.vmap(functools.partial(_in_last_round, count))(*by_tree).sum(axis=0)
        settled_ones = result._replace(statistics=statistics._replace(samples=samples))
        compared = on_common_scenarios(settled_ones, settings)
        readmitted = most_visited(trees * (compared.visits > 0)), compared.mean[:, 0]
    return over_lanes(lambda inputs, _: _choose(count, *inputs), (stream, samples, readmitted))


def _by_tree(settings: Settings, rows: jax.Array) -> jax.Array:
    """[K, N]. The trajectories of a timed search lie in order of iteration, and others of tree."""
    is_timed = settings.seconds is not None
    return rows.reshape(-1, settings.trees).T if is_timed else rows.reshape(settings.trees, -1)


def _in_last_round(num_actions: int, actions: jax.Array, rounds: jax.Array) -> jax.Array:
    """bool[A], from one tree's trajectories."""
    is_last = (actions >= 0) & (rounds == rounds.max(where=actions >= 0, initial=0))
    return jnp.zeros(num_actions, bool).at[actions].max(is_last)


def _sum_by_round(rounds: jax.Array, values: jax.Array) -> jax.Array:
    """For each of one tree's trajectories, the sum of the `values` in its round."""
    places = rounds % len(rounds)  # with a memory, rounds count on from earlier searches
    return jnp.zeros_like(values).at[places].add(values)[places]


def on_common_scenarios(result: Result, settings: Settings) -> RootStatistics:
    """The returns' statistics with each scenario's effect taken off.

    An action that dropped out played only the early scenarios, which may be good or bad for all.
    """
    assert result.rounds is not None
    statistics, rounds = result.statistics, result.rounds.numbers
    actions, values = samples_of(statistics, "The paired decision")
    by_tree = (_by_tree(settings, each) for each in (actions, values[:, -1], rounds))
    less_effects = functools.partial(_less_effects, len(statistics.visits), bool(settings.memory))
    actions, returns, of_leaders = jax.vmap(less_effects)(*by_tree)

    def in_lanes(by_tree: tuple[jax.Array, jax.Array], _: None) -> RootStatistics:
        # Here, since outside the lanes an explicit sharding may not follow the reshape.
        actions, returns = (each.swapaxes(0, 1).reshape(-1, each.shape[-1]) for each in by_tree)
        return moments(Samples(actions, returns[:, None]), len(statistics.visits))

    compared = over_lanes(in_lanes, (actions, returns))
    return compared._replace(mean=compared.mean + of_leaders.mean())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _less_effects(
    num_actions: int, readmits: bool, actions: jax.Array, returns: jax.Array, rounds: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One tree's actions, its returns less the leader's in the same round, and the leader's mean.

    The leader is the most visited action. The rounds that it missed are left out.
    """
    leads = actions == jnp.zeros(num_actions, jnp.int32).at[actions].add(actions >= 0).argmax()
    own = jnp.where(leads, returns, 0)
    if readmits:
        actions = jnp.where(_sum_by_round(rounds, leads.astype(jnp.int32)) > 0, actions, -1)
    mean = own.sum() / jnp.maximum(leads.sum(), 1).astype(own.dtype)
    return actions, returns - _sum_by_round(rounds, own), mean


def most_visited(visits: jax.Array) -> jax.Array:
    """bool[A, ...]: the finalists of sequential halving."""
    return (visits == visits.max(axis=0)) & (visits > 0)


def _choose(num_actions: int, stream: Stream, samples: Samples, readmitted: Any) -> jax.Array:
    """int32[L]. The first reward counts at its mean, and what follows at its soft maximum.

    Args:
        readmitted: With a memory, the finalists and the mean returns on common scenarios, [A, L].
    """
    first, whole = samples.values[:, 0], samples.values[:, -1]
    parts = samples._replace(values=jnp.stack([first, whole - first], axis=1))
    statistics = moments(parts, num_actions)
    value = statistics.mean[:, 0] + _soft_maximum(parts, statistics)
    if readmitted is None:
        return _apart(num_actions)(best, stream, value, most_visited(statistics.visits))
    optimism = value - statistics.mean[:, 0] - statistics.mean[:, 1]
    return best(stream, readmitted[1] + optimism, readmitted[0])


def _apart(num_actions: int) -> Callable[..., Any]:
    """Runs a loop over the actions. With many, scatters keep the whole from being one kernel."""
    return in_one_kernel if num_actions > WIDE else lambda work, *arguments: work(*arguments)


def _soft_maximum(samples: Samples, statistics: RootStatistics) -> jax.Array:
    """T·log E[exp(x / T)] of the last column, as float[A, L], where T = its std / OPTIMISM.

    Random rollouts undervalue a state in which the choice of action matters. Weighting the good
    outcomes makes up for some of that and, unlike a bonus for spread, never favours a gamble whose
    every outcome is worse.
    """
    mean, variance = statistics.mean[:, -1:], statistics.variance[:, -1:]
    count = statistics.visits[:, None].astype(mean.dtype)
    squares, total = _apart(len(count))(
        functools.partial(ordered_sum, lambda one: one),
        (jnp.maximum(count - 1, 0) * variance, count),
    )
    temperature = jnp.sqrt(squares / jnp.maximum(total, 1)) / OPTIMISM
    divisor = jnp.where(temperature > 0, temperature, 1)

    def weight(values: jax.Array, mean: jax.Array, divisor: jax.Array) -> jax.Array:
        return jnp.exp(jnp.minimum((values - mean) / divisor, _LARGEST_EXPONENT))

    later = samples._replace(values=samples.values[:, -1:])
    weights = sum_by_action(later, weight, mean, jnp.broadcast_to(divisor, mean.shape))
    return (mean + temperature * jnp.log(weights / jnp.maximum(count, 1)))[:, 0]
