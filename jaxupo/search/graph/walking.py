"""Walkers, which find the states that are worth another row.

Most are ε-greedy, so the likely states become well known. Explorers have ε = 1: they head for the
states with the fewest rows, and move to where the graph is newest, so distant goals are found.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import highest, pick, select
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream, below, mix, unit_interval
from jaxupo.search.graph import outcomes, rows
from jaxupo.search.graph.rows import ABSENT, Graph
from jaxupo.search.graph.shape import GraphLane
from jaxupo.search.task import Scenario

# Each of these trades depth, which finds far goals, against rows near the root, which cut noise.
_HOPS = 4  # through known states, between two rows. More go deeper.
_EXPLORERS_IN_EIGHT = 3  # more go deeper
_LEAST_EPSILON = 0.05  # ε is log-uniform from this to 1. Less goes deeper along the best actions.
_STOP = 0.5  # over a node's rows: the chance to stop there for another. Less goes deeper.
_RESTART, _EXPLORER_RESTART = 0.3, 0.1  # the chance of a return to the root after making a node
_STUCK_RESTART = 0.5  # and after a step that changed nothing. Less waits longer for rare changes.
_LOOP_PENALTY = 4  # on the rows of a state, as its own successor. More avoids standing still.


class Walkers(NamedTuple):
    """Each is [K].

    Attributes:
        epsilon: The chance of an action other than the best, until the next start.
        restarts: Whether the walker is to return to the root.
        finite: Whether all the rows that it has added were finite.
    """

    state: State
    depth: jax.Array
    epsilon: jax.Array
    restarts: jax.Array
    finite: jax.Array


def first_walkers(lane: GraphLane) -> Walkers:
    zeros = jnp.zeros(lane.shape.walkers, jnp.int32)
    return Walkers(lane.roots(len(zeros)), zeros, zeros.astype(jnp.float32), zeros == 0, zeros == 0)


def walk(lane: GraphLane, stream: Stream, graph: Graph, walkers: Walkers) -> Walkers:
    """A few steps each. There is a stream for each walker."""

    def hop(number: jax.Array, now: tuple[Walkers, jax.Array]) -> tuple[Walkers, jax.Array]:
        after, stops = _hop(lane, stream.fold(number), graph, now[0], number > 0)
        return select(now[1], now[0], after), now[1] | stops

    walkers, _ = loops.repeat(_HOPS, hop, (walkers, jnp.zeros_like(walkers.restarts)))
    return _started(lane, stream.bits(0), walkers)


def regroup(stream: Stream, walkers: Walkers, counts: jax.Array) -> Walkers:
    """Given the rows that their states had, some restart, and explorers move to newer states."""
    is_explorer, other = walkers.epsilon >= 1, below(stream.bits(2), len(counts))
    joins = is_explorer & (2 * pick(counts, other) + 1 < counts)
    here = walkers.state, walkers.depth
    there = jax.tree.map(lambda leaf: jnp.take(leaf, other, axis=-1, mode="clip"), here)
    state, depth = select(joins, there, here)
    chance = jnp.where(is_explorer, _EXPLORER_RESTART, _RESTART)
    restarts = (counts == 0) & (unit_interval(stream.bits(1)) < chance)
    return walkers._replace(state=state, depth=depth, restarts=restarts)


def _started(lane: GraphLane, bits: jax.Array, walkers: Walkers) -> Walkers:
    is_explorer = jnp.arange(len(bits)) % 8 >= 8 - _EXPLORERS_IN_EIGHT
    epsilon = jnp.where(is_explorer, 1, jnp.exp(math.log(_LEAST_EPSILON) * unit_interval(bits)))
    zeros = jnp.zeros_like(walkers.depth)
    fresh = Walkers(lane.roots(len(bits)), zeros, epsilon, zeros > 0, walkers.finite)
    return select(walkers.restarts, fresh, walkers)


def _hop(
    lane: GraphLane, stream: Stream, graph: Graph, walkers: Walkers, may_stop: jax.Array
) -> tuple[Walkers, jax.Array]:
    """One step along an outcome that was seen, unless the walker stops for a row."""
    may_stop |= walkers.restarts
    walkers, nodes = _started(lane, stream.bits(0), walkers), graph.nodes
    simulator = lane.simulator(len(walkers.depth))
    here = outcomes.identify(simulator, walkers.state)
    node = computed_once(rows.find(graph.rows, nodes.table, here))
    count = pick(nodes.counts, node)
    # So a node's rows grow as the root of its visits.
    stops = (node == ABSENT) | may_stop & (unit_interval(stream.bits(1)) * count < _STOP)
    action = computed_once(_choose(stream, graph, node, walkers.epsilon))
    scenario = Scenario.of(graph.stream, pick(nodes.scenarios, node) - below(stream.bits(4), count))
    state, _, done = outcomes.first_step(simulator, scenario, walkers.state, action)
    is_stuck = outcomes.identify(simulator, state).low == here.low
    is_stuck &= unit_interval(stream.bits(5)) < _STUCK_RESTART
    is_over = done | is_stuck | (walkers.depth + 1 >= lane.limit)
    moved = walkers._replace(state=state, depth=walkers.depth + 1, restarts=is_over)
    return select(stops, walkers, moved), stops


def _choose(stream: Stream, graph: Graph, node: jax.Array, epsilon: jax.Array) -> jax.Array:
    """The best action or any, drawn with more weight on those whose successors have few rows.

    The draw goes by signature, so copies of one action count once.
    """
    own, nodes = graph.rows, graph.nodes
    q, signatures, kinds, successors = jax.tree.map(
        lambda x: pick(x, node).T, (nodes.q, nodes.signatures, own.kinds, own.successors)
    )
    children = jnp.where(kinds == rows.ENDS, node, rows.find(own, nodes.table, successors))
    visits = jnp.where(children == ABSENT, 0, pick(nodes.counts, children))
    visits = jnp.where(children == node, _LOOP_PENALTY * visits, visits).astype(jnp.float32)
    is_legal, explores = signatures != 0, unit_interval(stream.bits(2)) < epsilon
    q = jnp.where(is_legal, q, -jnp.inf)
    eligible = is_legal & (explores | ~(q < highest(q)))
    lots = jnp.log(unit_interval(mix(signatures + stream.bits(3)) | 256)) * (1 + visits) ** 2
    return rows.best_columns(rows.as_ranks(jnp.where(eligible, lots, -jnp.inf)), axis=0)
