"""Walkers, which find the states that are worth another row.

Most follow the best actions and now and then stray, so the likely states become well known. Scouts
always head for the least known, and gather where the graph is newest, so distant goals are found.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import highest, select
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream, below, mix, unit_interval
from jaxupo.search import batch
from jaxupo.search.graph import rows
from jaxupo.search.graph.rows import ABSENT, Graph, pick
from jaxupo.search.task import Scenario, Task

_HOPS = 4  # through known states, between two rows
_SCOUTS_IN_EIGHT = 3
_LEAST_EPSILON = 0.05
_STOP = 0.5  # over a node's rows: the chance that a walker stops there for another
_RESTART, _SCOUT_RESTART = 0.3, 0.1  # the chance of a return to the root after making a node
_STUCK_RESTART = 0.5  # and after a step that changed nothing
_LOOP_PENALTY = 4  # on the rows of a state, as the successor of itself


class Walkers(NamedTuple):
    """Each is [K].

    Attributes:
        epsilon: The chance of an action other than the best, until the next start. 1 for scouts.
        restarts: Whether the walker is to return to the root.
    """

    state: State
    depth: jax.Array
    epsilon: jax.Array
    restarts: jax.Array


def first_walkers(task: Task, count: int) -> Walkers:
    zeros = jnp.zeros(count, jnp.int32)
    return Walkers(
        batch.spread(task.query.state, count), zeros, zeros.astype(jnp.float32), zeros == 0
    )


def walk(task: Task, stream: Stream, graph: Graph, walkers: Walkers) -> Walkers:
    """A few steps each. The task and the stream are for K workers."""

    def hop(number: jax.Array, now: tuple[Walkers, jax.Array]) -> tuple[Walkers, jax.Array]:
        after, stops = _hop(task, stream.fold(number), graph, now[0], number > 0)
        return select(now[1], now[0], after), now[1] | stops

    walkers, _ = loops.repeat(_HOPS, hop, (walkers, jnp.zeros_like(walkers.restarts)))
    return _started(task, stream.bits(0), walkers)


def regroup(stream: Stream, walkers: Walkers, counts: jax.Array) -> Walkers:
    """Given the rows that their states had, some restart, and scouts join walkers in newer ones."""
    is_explorer, other = walkers.epsilon >= 1, below(stream.bits(2), len(counts))
    joins, here = (
        is_explorer & (2 * pick(counts, other) + 1 < counts),
        (walkers.state, walkers.depth),
    )
    there = jax.tree.map(lambda leaf: jnp.take(leaf, other, axis=-1, mode="clip"), here)
    state, depth = select(joins, there, here)
    chance = jnp.where(is_explorer, _SCOUT_RESTART, _RESTART)
    restarts = (counts == 0) & (unit_interval(stream.bits(1)) < chance)
    return Walkers(state, depth, walkers.epsilon, restarts)


def _started(task: Task, bits: jax.Array, walkers: Walkers) -> Walkers:
    is_explorer = jnp.arange(len(bits)) % 8 >= 8 - _SCOUTS_IN_EIGHT
    epsilon = jnp.where(is_explorer, 1, jnp.exp(math.log(_LEAST_EPSILON) * unit_interval(bits)))
    fresh = Walkers(task.query.state, jnp.zeros_like(task.limit), epsilon, task.limit < 0)
    return select(walkers.restarts, fresh, walkers)


def _hop(
    task: Task, stream: Stream, graph: Graph, walkers: Walkers, may_stop: jax.Array
) -> tuple[Walkers, jax.Array]:
    """One step along an outcome that was seen, unless the walker stops for a row."""
    may_stop |= walkers.restarts
    walkers, nodes = _started(task, stream.bits(0), walkers), graph.nodes
    here = batch.identify(task, walkers.state)
    node = computed_once(rows.find(graph.rows, nodes.table, here))
    count = pick(nodes.counts, node)
    # So a node's rows grow as the root of its visits.
    stops = (node == ABSENT) | may_stop & (unit_interval(stream.bits(1)) * count < _STOP)
    action = computed_once(_choose(stream, graph, node, walkers.epsilon))
    scenario = Scenario.of(graph.stream, pick(nodes.scenarios, node) - below(stream.bits(4), count))
    state, _, done = batch.first_step(task, scenario, walkers.state, action)
    is_stuck = (batch.identify(task, state).low == here.low) & (
        unit_interval(stream.bits(5)) < _STUCK_RESTART
    )
    is_over = done | is_stuck | (walkers.depth + 1 >= task.limit)
    return select(
        stops, walkers, Walkers(state, walkers.depth + 1, walkers.epsilon, is_over)
    ), stops


def _choose(stream: Stream, graph: Graph, node: jax.Array, epsilon: jax.Array) -> jax.Array:
    """The best action or any, by lots that favour those whose successors have few rows.

    A lot goes by signature, so copies of one action count once.
    """
    own, nodes = graph.rows, graph.nodes
    q, signatures, kinds, successors = jax.tree.map(
        lambda x: pick(x, node).T, (nodes.q, nodes.signatures, own.kinds, own.successors)
    )
    children = jnp.where(kinds == rows.ENDS, node, rows.find(own, nodes.table, successors))
    visits = jnp.where(children == ABSENT, 0, pick(nodes.counts, children))
    visits = jnp.where(children == node, _LOOP_PENALTY * visits, visits).astype(jnp.float32)
    is_legal, wanders = signatures != 0, unit_interval(stream.bits(2)) < epsilon
    q = jnp.where(is_legal, q, -jnp.inf)
    eligible = is_legal & (wanders | ~(q < highest(q)))
    lots = jnp.log(unit_interval(mix(signatures + stream.bits(3)) | 256)) * (1 + visits) ** 2
    return rows.best_columns(rows.as_ranks(jnp.where(eligible, lots, -jnp.inf)), axis=0)
