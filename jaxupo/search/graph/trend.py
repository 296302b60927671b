"""What a timed search learns from its last decisions: how far to look, and what to spend time on.

Where no stored policy keeps up with chance, the best one's rewards fall off along the look-ahead,
below what deciding anew in each step earns. Its late steps then only add noise and take time, so
they are left out. Rewards that rise or stay level may hide a goal, and keep the whole look-ahead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.decision.statistics import RootStatistics
from jaxupo.search.graph.probes import ABSENT, Graph, root_node
from jaxupo.search.graph.shape import GraphLane
from jaxupo.search.race import Race
from jaxupo.simulation.rollout import steps_worth
from jaxupo.simulation.task import Task

# The short look-ahead is the root of a decision's simulated steps over this, so that enough time
# restores the whole. Lower values see further, through more noise.
_STEPS_PER_SQUARED, _SHORTEST = 1500, 10
_KEPT = 0.9  # of the fall, from one decision to the next. More changes its mind more slowly.
# The shares of the budget for the graph and for the sequence, at a lead of −1, 0 and 1. The race
# has the rest. More for these gives better policies, and more for the race a less noisy choice.
_GROWING, _OPTIMISING = (0.15, 0.25, 0.65), (0.35, 0.3, 0.1)


class Trend(NamedTuple):
    """Each is a float32. All zeros stand for no earlier decision.

    Attributes:
        fall: A fading sum of the first reward less the best policy's mean reward a step.
        simulated: The steps that the last sequence and race took.
        lead: Near 1 if the graph's policy has lately done as well as the sequence, else near −1.
    """

    fall: jax.Array
    simulated: jax.Array
    lead: jax.Array


def shortened(task: Task, trend: Trend | None) -> Task:
    """A `lookahead` that was given is kept."""
    if trend is None or task.settings.lookahead is not None:
        return task
    short = jnp.maximum(jnp.sqrt(trend.simulated / _STEPS_PER_SQUARED).astype(jnp.int32), _SHORTEST)
    return task._replace(
        limit=jnp.where(trend.fall > 0, jnp.minimum(task.limit, short), task.limit)
    )


def shares(trend: Trend | None) -> list[Any]:
    """Of the graph and of the sequence. The lanes share a clock, and so these.

    An empty graph gains the most from time, so it counts as leading.
    """
    if trend is None:
        return [_GROWING[1], _OPTIMISING[1]]
    lead = jnp.where(trend.simulated == 0, 1, trend.lead).mean()
    return [
        usual + jnp.abs(lead) * (jnp.where(lead > 0, ahead, behind) - usual).astype(jnp.float32)
        for behind, usual, ahead in (_GROWING, _OPTIMISING)
    ]


def updated(lane: GraphLane, earlier: Trend | None, graph: Graph, race: Race, played: Any) -> Trend:
    """After so many trajectories were `played`."""
    values = jnp.where(race.is_active, race.moments.mean, -jnp.inf)
    best = values.reshape(lane.shape.continuations, -1).max(axis=1)
    lead = jnp.where(best[0] >= best[-1], 0.5, -0.5).astype(jnp.float32)
    fall = _fall(lane, graph, race.statistics(lane.shape.num_actions))
    if earlier is not None:
        fall, lead = fall + _KEPT * earlier.fall, lead + earlier.lead / 2
    return Trend(fall, played.astype(jnp.float32) * lane.limit.astype(jnp.float32), lead)


def extended(lane: GraphLane, race: RootStatistics, whole: jax.Array) -> RootStatistics:
    """With the steps up to the `whole` look-ahead added to each Q, at the best policy's mean."""
    if lane.model.leaf_value is not None:  # which has covered them
        return race
    near, far = (steps_worth(each, lane.query.discount) for each in (lane.limit, whole))
    rest = _rate(lane, race.mean[_winner(race), -1]) * (far - near).astype(race.mean.dtype)
    return race._replace(mean=race.mean + jnp.where(race.visits[:, None] > 0, rest, 0))


def _fall(lane: GraphLane, graph: Graph, race: RootStatistics) -> jax.Array:
    """Without much noise it counts as a rise: rewards that are used up also fall."""
    q, best, root = race.mean[:, -1], _winner(race), root_node(lane, graph)
    reward = pick(pick(graph.probes.rewards, root), pick(graph.nodes.q, root).argmax())
    fall = jnp.where(root == ABSENT, 0, reward - _rate(lane, q[best])).astype(jnp.float32)
    advantage = q[best] - q.mean(where=race.visits > 0)
    return jnp.where(4 * race.variance[best, -1] > advantage**2, fall, -jnp.abs(fall))


def _winner(race: RootStatistics) -> jax.Array:
    return jnp.where(race.visits == race.visits.max(), race.mean[:, -1], -jnp.inf).argmax()


def _rate(lane: GraphLane, value: jax.Array) -> jax.Array:
    worth = steps_worth(lane.valued_steps(), lane.query.discount)
    return value / jnp.maximum(worth, 1).astype(value.dtype)
