"""The rule of the paired planner, whose root actions took turns on common scenarios."""

import functools

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.kernels import in_one_kernel
from jaxupo.compiler.lanes.lanewise import lane_index
from jaxupo.decision.result import Gains, Result
from jaxupo.decision.statistics import (
    RootStatistics,
    Samples,
    moments,
    samples_of,
    summarise,
)
from jaxupo.settings import Settings


def finalists(result: Result, settings: Settings) -> tuple[jax.Array, jax.Array]:
    """Those that stayed to the end, bool[A], and the Q float[A] by which they can be compared.

    Only the rounds that were finished count.
    """
    assert result.rounds is not None
    statistics, (settled, rounds) = result.statistics, result.rounds
    actions, values = samples_of(statistics, "The paired decision")
    samples, count = (
        Samples(jnp.where(settled, actions, -1), values[:, -1:]),
        len(statistics.visits),
    )
    if not settings.memory:
        finished = summarise(samples, count)
        return most_visited(finished.visits), finished.mean[:, 0]
    # Actions that were admitted again have played different scenarios.
    by_tree = (_by_tree(settings, each) for each in (samples.actions, rounds))
    trees = jax.vmap(functools.partial(_in_last_round, count))(*by_tree).sum(axis=0)
    settled_ones = result._replace(statistics=statistics._replace(samples=samples))
    compared = on_common_scenarios(settled_ones, settings)
    return most_visited(trees * (compared.visits > 0)), compared.mean[:, 0]


def contenders(result: Result, settings: Settings, finalists: jax.Array) -> jax.Array:
    """bool[A]: the finalists that did clearly better than any incumbent, or else that one."""
    if (standing := result.standing) is None:
        return finalists
    visits, mean, variance = on_common_scenarios(result, settings)[:3]
    count, gain = visits.astype(mean.dtype), (mean - mean[standing.incumbent])[:, 0]
    gains = Gains(count * gain, jnp.maximum(count - 1, 0) * variance[:, 0] + count * gain**2)
    return standing._replace(finalists=finalists, gains=gains).contenders()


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
    return over_lanes(lambda both, _: _sums_in_lanes(*both), (rounds, values))


def _sums_in_lanes(rounds: jax.Array, values: jax.Array) -> jax.Array:
    """[N, L]. On a CPU two passes run across lanes, since a round's trajectories lie together."""
    if is_accelerated():
        # With a memory, rounds count on from earlier searches.
        places = rounds % len(rounds), lane_index(rounds[0])
        return jnp.zeros_like(values).at[places].add(values)[places]

    def others(step: int) -> jax.Array:
        def add(total: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            total = jnp.where(row[0], total, 0)
            return total + row[1], total

        rows = (rounds == jnp.roll(rounds, step, axis=0))[::step], values[::step]
        return loops.scan(add, jnp.zeros_like(values[0]), rows)[1][::step]

    return in_one_kernel(lambda: others(1) + values + others(-1))


def on_common_scenarios(result: Result, settings: Settings) -> RootStatistics:
    """The returns' statistics with each scenario's effect taken off.

    An action that dropped out played only the early scenarios, which may be good or bad for all.
    """
    assert result.rounds is not None
    statistics, rounds = result.statistics, result.rounds.numbers
    actions, values = samples_of(statistics, "The paired decision")
    by_tree = (_by_tree(settings, each) for each in (actions, values[:, -1], rounds))
    leader = result.standing and result.standing.incumbent
    if leader is None and settings.trees == 1:  # the visits are counted already
        leader = statistics.visits.argmax()
    less_effects = functools.partial(
        _less_effects, len(statistics.visits), bool(settings.memory), leader
    )
    actions, returns, of_leaders = jax.vmap(less_effects)(*by_tree)

    def in_lanes(by_tree: tuple[jax.Array, jax.Array], _: None) -> RootStatistics:
        # Here, since outside the lanes an explicit sharding may not follow the reshape.
        actions, returns = (each.swapaxes(0, 1).reshape(-1, each.shape[-1]) for each in by_tree)
        return moments(Samples(actions, returns[:, None]), len(statistics.visits))

    compared = over_lanes(in_lanes, (actions, returns))
    return compared._replace(mean=compared.mean + of_leaders.mean())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _less_effects(
    num_actions: int,
    readmits: bool,
    leader: jax.Array | None,
    actions: jax.Array,
    returns: jax.Array,
    rounds: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One tree's actions, its returns less the leader's in the same round, and the leader's mean.

    Without an incumbent, the most visited action leads. The rounds that it missed are left out.
    """
    if leader is None:
        leader = jnp.zeros(num_actions, jnp.int32).at[actions].add(actions >= 0).argmax()
    leads = actions == leader
    own = jnp.where(leads, returns, 0)
    if readmits:
        actions = jnp.where(_sum_by_round(rounds, leads.astype(jnp.int32)) > 0, actions, -1)
    mean = own.sum() / jnp.maximum(leads.sum(), 1).astype(own.dtype)
    return actions, returns - _sum_by_round(rounds, own), mean


def most_visited(visits: jax.Array) -> jax.Array:
    """bool[A, ...]: the finalists of sequential halving."""
    return (visits == visits.max(axis=0)) & (visits > 0)
