"""Which root actions may be chosen, where the race's finalists are not the best guide."""

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.decision.statistics import RootStatistics
from jaxupo.search.graph import arms, probes
from jaxupo.search.graph.probes import ABSENT, Graph
from jaxupo.search.graph.shape import GraphLane
from jaxupo.search.graph.solving import Solution, root_node
from jaxupo.search.race import Race

# In standard deviations of a return: the least by which the graph's Q must pass the winner's, and
# the most by which it may pass any arm's. Less is mostly the noise of its few probes. More is
# seldom reached in any scenario, and comes from a graph that is too sparse.
_LEAST_PROMISE, _MOST_PROMISE = 0.15, 2
_LEAST_ADVANTAGE = 0.03  # likewise, over the graph's Q of the race's winner. More heeds it less.
# Of the graph's Q against the race's, where its policy leads, and the race so measures it well.
# With less, a gamble more often beats a sequence that must react. With more, risks are overlooked.
_WEIGHT_IF_LEADING = 0.85
_ROUNDING = 1e-3  # of Q, for returns that do not vary


def staying_if_all_tie(
    lane: GraphLane, policies: tuple[Graph, Solution], found: RootStatistics, finalists: jax.Array
) -> jax.Array:
    """bool[A]. With nothing to choose by, keeping the state loses no options, and adds probes."""
    q, is_visited, root = found.mean[:, -1], found.visits > 0, root_node(lane, policies[0])
    ahead = arms.after_root(lane, *policies, jnp.arange(len(q), dtype=jnp.int32))
    stays = is_visited & (ahead == root) & (root != ABSENT)
    all_tie = ((q == pick(q, is_visited.argmax())) | ~is_visited).all()
    return jnp.where(all_tie & stays.any(), stays, finalists)


def within_reach(race: Race) -> jax.Array:
    """A return that some arm earns in its good scenarios, however badly it does in the others."""
    highs = race.values() + _MOST_PROMISE * jnp.sqrt(race.moments.variance())
    return jnp.where(race.moments.visits > 0, highs, -jnp.inf).max()


def as_the_graph_promises(
    lane: GraphLane,
    graph: Graph,
    found: RootStatistics,
    finalists: jax.Array,
    leads: jax.Array,
    reach: jax.Array,
) -> jax.Array:
    """bool[A], the graph's best action in place of the finalists, if it credibly promises more.

    The race's Q is that of a stored policy, which fails in states that the graph still lacks. Later
    decisions will add those, as the graph's own Q assumes.

    Args:
        leads: Whether the graph's policy has lately done best, which makes any promise credible.
        reach: Otherwise the highest credible promise.
    """
    root, nodes = root_node(lane, graph), graph.nodes
    actions = probes.action_of(nodes, root, jnp.arange(lane.shape.columns, dtype=jnp.int32))
    is_raced = (pick(nodes.signatures, root) != 0) & (pick(found.visits, actions) > 0)
    weight, raced = jnp.where(leads, _WEIGHT_IF_LEADING, 1), pick(found.mean[:, -1], actions)
    promised = raced + weight.astype(raced.dtype) * (pick(nodes.q, root) - raced)
    promised = jnp.where(is_raced, promised, -jnp.inf)
    winner = jnp.where(finalists, found.mean[:, -1], -jnp.inf).argmax()
    q, deviation = found.mean[winner, -1], jnp.sqrt(found.variance[winner, -1])
    best = promised.max() - _ROUNDING * jnp.abs(q)
    advantage = best - jnp.where(actions == winner, promised, -jnp.inf).max()
    is_more = (best > q + _LEAST_PROMISE * deviation) & (advantage > _LEAST_ADVANTAGE * deviation)
    is_credible = (root != ABSENT) & (leads | (best < reach))
    own = jnp.arange(len(finalists)) == actions[promised.argmax()]
    return jnp.where(is_more & is_credible, own, finalists)
