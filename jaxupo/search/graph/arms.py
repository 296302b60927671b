"""The race's arms: a root action, and a continuation policy that plays on after it.

One policy takes the graph's best actions where it has the state, and rollout actions elsewhere.
One follows the best open-loop sequence. The third is rollout play alone. An arm's number is
`continuation * A + action`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import all_lanes, pick
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import batch
from jaxupo.search.batch import ANY, Policy
from jaxupo.search.graph import rows
from jaxupo.search.graph.rows import ABSENT, Graph
from jaxupo.search.graph.shape import GraphLane
from jaxupo.search.graph.solving import best_action, root_node
from jaxupo.search.race import Race
from jaxupo.search.rollout import steps_worth
from jaxupo.search.sequences.edits import action_at
from jaxupo.search.task import Scenario

_ON_GRAPH, _ON_SEQUENCE, _ROLLOUTS = range(3)
# After this many states in a row that are not in the graph, a trajectory's states are no longer
# looked up. A lookup costs more than most steps, and few trajectories come back.
_MOST_MISSES = 3
# These three were tuned on the paper's domains. Lower values give rollouts the choice less often,
# which loses on Tamarisk and Earth Observation. Higher ones lose where a goal is far.
_RIVAL_ITERATIONS = 12_000  # in the graph and the sequence, from which rollouts do not enter
_LEAST_GAIN = 1 / 3
_LARGEST_ERROR = 0.5


class _Place(NamedTuple):
    """A trajectory's node or ABSENT, and how many states in a row were not in the graph."""

    node: jax.Array
    misses: jax.Array


def entered(lane: GraphLane, planned: jax.Array) -> jax.Array:
    """bool[C, A], after `planned` iterations went into the graph and the sequence."""
    continuation = jnp.arange(lane.shape.continuations)[:, None]
    return lane.playable()[None] & ((continuation != _ROLLOUTS) | (planned < _RIVAL_ITERATIONS))


def prefers_rollouts(means: jax.Array, lead: Any, predicted: Any) -> jax.Array:
    """Rollouts decide if the planned policies gain little on them and the graph mispredicts.

    A poor policy favours whichever root action happens to fit it, and rollouts favour none.

    Args:
        means: float[3], the best arm's mean return for each continuation.
        lead: What choosing by rollouts is expected to gain: the best action's lead over the
            average one, at every step. "Little" is under a third of that.
        predicted: The graph's own value. It mispredicts if it is off by over half its gain.
    """
    gains = means - means[_ROLLOUTS]
    mispredicts = jnp.abs(predicted - means[_ON_GRAPH]) > _LARGEST_ERROR * gains[_ON_GRAPH]
    return (gains.max() < _LEAST_GAIN * lead) & mispredicts


def after_first_round(lane: GraphLane, policies: tuple[Graph, jax.Array], race: Race) -> Race:
    """The race with either the rollouts' arms or the others."""
    if lane.shape.continuations <= _ROLLOUTS:
        return race
    graph = policies[0]
    is_active, values = race.is_active.reshape(3, -1), race.moments.mean.reshape(3, -1)
    means = jnp.where(is_active, values, -jnp.inf).max(axis=1)
    lead = means[_ROLLOUTS] - values[_ROLLOUTS].mean(where=is_active[_ROLLOUTS])
    lead *= steps_worth(lane.limit, lane.query.discount)
    predicted = pick(graph.nodes.q, root_node(lane, graph.rows, graph.nodes.table)).max()
    by_rollouts = is_active[_ROLLOUTS].any() & prefers_rollouts(means, lead, predicted - race.shift)
    return race.keeping(jnp.repeat((jnp.arange(3) == _ROLLOUTS) == by_rollouts, values.shape[1]))


def returns(
    lane: GraphLane, policies: tuple[Graph, jax.Array], scenario: Scenario, arms: jax.Array
) -> jax.Array:
    """float[T], with one arm for each trajectory."""
    graph, policy = policies
    continuation, action = jnp.divmod(arms, lane.shape.num_actions)
    simulator, length = lane.simulator(len(arms)), lane.settings.rollout_length
    rollout_policy, is_on_graph = simulator.model.policy, continuation == _ON_GRAPH

    def act(stream: Stream, state: State, place: _Place, depth: jax.Array) -> jax.Array:
        usual = ANY if rollout_policy is None else rollout_policy(stream, state)
        usual = jnp.where(continuation == _ON_SEQUENCE, action_at(graph.sequence, depth), usual)
        best = best_action(policy, place.node, simulator.limit - depth)
        return jnp.where(depth == 0, action, jnp.where(place.node == ABSENT, usual, best))

    def is_cut(place: _Place) -> jax.Array:
        """A rollout starts where the graph ends, as it does at a tree's leaf."""
        return is_on_graph & (place.misses > length)

    first = _Place(jnp.full_like(arms, ABSENT), jnp.where(is_on_graph, 0, jnp.int32(_MOST_MISSES)))
    observe = functools.partial(_locate, simulator.model, graph)
    return batch.returns(
        lane, scenario, Policy(act, first, observe, None if length is None else is_cut)
    )


def _locate(model: Any, graph: Graph, state: State, done: Any, place: _Place) -> _Place:
    is_near, nowhere = place.misses < _MOST_MISSES, jnp.full_like(place.node, ABSENT)

    def find() -> jax.Array:
        fingerprints = model.fingerprint(jnp.zeros_like(nowhere), state)
        return jnp.where(is_near, rows.find(graph.rows, graph.nodes.table, fingerprints), nowhere)

    node = loops.unless(lambda: all_lanes(~is_near), lambda: nowhere, find)
    misses = jnp.where(node == ABSENT, place.misses + 1, 0)
    return _Place(node, misses if done is None else jnp.where(done, _MOST_MISSES, misses))
