"""Which root actions may be chosen, where the race's finalists are not the best guide."""

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.decision.statistics import RootStatistics
from jaxupo.search.graph import arms, rows
from jaxupo.search.graph.rows import ABSENT, Graph
from jaxupo.search.graph.shape import GraphLane
from jaxupo.search.graph.solving import Solution, root_node

# Of the graph's Q against the race's. With less, a gamble more often beats a plan that must react.
_GRAPH_WEIGHT = 0.75
# By which the graph must promise more, in standard deviations of a return. A smaller gap is mostly
# the noise of its few rows, which the race lacks.
_MARGIN = 0.15
_ROUNDING = 1e-3  # of Q, as the margin where returns do not vary


def staying_if_all_tie(
    lane: GraphLane, policies: tuple[Graph, Solution], found: RootStatistics, finalists: jax.Array
) -> jax.Array:
    """bool[A]. With nothing to choose by, keeping the state loses no options, and adds rows."""
    q, is_visited, root = found.mean[:, -1], found.visits > 0, root_node(lane, policies[0])
    ahead = arms.after_root(lane, *policies, jnp.arange(len(q), dtype=jnp.int32))
    stays = is_visited & (ahead == root) & (root != ABSENT)
    all_tie = ((q == pick(q, is_visited.argmax())) | ~is_visited).all()
    return jnp.where(all_tie & stays.any(), stays, finalists)


def as_the_graph_promises(
    lane: GraphLane, graph: Graph, found: RootStatistics, finalists: jax.Array
) -> jax.Array:
    """bool[A], the best action by both Q values, if that is clearly above the finalists'.

    The race's Q is that of a stored policy, which fails in states that the graph still lacks. Later
    decisions will add those, as the graph's own Q assumes.
    """
    root, nodes = root_node(lane, graph), graph.nodes
    raced = jnp.where(found.visits > 0, found.mean[:, -1], -jnp.inf)
    actions = rows.action_of(nodes, root, jnp.arange(lane.shape.columns, dtype=jnp.int32))
    promised = jnp.where(pick(nodes.signatures, root) != 0, pick(nodes.q, root), -jnp.inf)
    scores = (1 - _GRAPH_WEIGHT) * pick(raced, actions) + _GRAPH_WEIGHT * promised
    best = jnp.where(finalists, raced, -jnp.inf).argmax()
    margin = _MARGIN * jnp.sqrt(found.variance[best, -1]) + _ROUNDING * jnp.abs(raced[best])
    is_clear = (root != ABSENT) & (scores.max() > raced[best] + margin)
    return jnp.where(is_clear, jnp.arange(len(raced)) == actions[scores.argmax()], finalists)
