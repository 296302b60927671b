"""Walkers, which find the states that are worth another probe.

Half are ε-greedy, so the likely states become well known. Explorers have ε = 1: they head for the
least known states, from whichever walker has just found them, so distant goals are found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import highest, pick, select
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream, below, mix, unit_interval
from jaxupo.search.graph import outcomes, probes, tuning
from jaxupo.search.graph.probes import ABSENT, Graph
from jaxupo.search.graph.shape import GraphLane

_MOST_HALVINGS = 22  # of a weight, which leave a uint32 enough bits to draw by


class Walkers(NamedTuple):
    """Each is [K].

    Attributes:
        epsilon: The chance of an action other than the best, until the next start.
        restarts: Whether the walker is to return to the root.
        finite: Whether all the probes that it has added were finite.
        stays: Whether its next probe is for the state that it is in.
    """

    state: State
    depth: jax.Array
    epsilon: jax.Array
    restarts: jax.Array
    finite: jax.Array
    stays: jax.Array


class Successors(NamedTuple):
    """Those of the new probes, with a last axis of MK, by column and then by walker.

    Attributes:
        probes: int32, how many each has.
    """

    states: State
    probes: jax.Array


def first_walkers(lane: GraphLane) -> Walkers:
    """Their first probes are the root's, which show its copies."""
    zeros = jnp.zeros(lane.shape.walkers, jnp.int32)
    ones = zeros == 0
    return Walkers(lane.roots(len(zeros)), zeros, zeros.astype(jnp.float32), ones, ones, ones)


def walk(lane: GraphLane, stream: Stream, graph: Graph, walkers: Walkers) -> Walkers:
    """A few steps each. There is a stream for each walker."""

    def hop(number: jax.Array, now: tuple[Walkers, jax.Array]) -> tuple[Walkers, jax.Array]:
        after, stops = _hop(lane, stream.fold(number), graph, now[0], number > 0)
        return select(now[1], now[0], after), now[1] | stops

    walkers, _ = loops.repeat(
        tuning.WIDE_HOPS if lane.shape.candidates else tuning.HOPS, hop, (walkers, walkers.stays)
    )
    return _started(lane, stream.bits(0), walkers)


def regroup(
    lane: GraphLane,
    stream: Stream,
    walkers: Walkers,
    new: probes.Probes,
    successors: Successors,
    is_new: jax.Array,
) -> Walkers:
    """Some restart, and the other explorers move to a successor in any walker's `new` probe."""
    place, is_open = _rare_successor(lane, stream, walkers, new, successors)
    there = jax.tree.map(lambda x: jnp.take(x, place, axis=-1, mode="clip"), successors.states)
    is_explorer, finder = walkers.epsilon >= 1, place % len(place)
    chance = jnp.where(is_explorer, tuning.EXPLORER_RESTART, tuning.RESTART * is_new)
    restarts = unit_interval(stream.bits(1)) < chance
    # A further probe for the same state uses up no step of the episode.
    is_deeper = pick(new.successors.low.T.ravel(), place) != pick(new.owners.low, finder)
    moves, depth = is_explorer & ~restarts & is_open, pick(walkers.depth, finder) + is_deeper
    state, depth = select(moves, (there, depth), (walkers.state, walkers.depth))
    return walkers._replace(state=state, depth=depth, restarts=restarts, stays=moves)


def _rare_successor(
    lane: GraphLane, stream: Stream, walkers: Walkers, new: probes.Probes, successors: Successors
) -> tuple[jax.Array, jax.Array]:
    """For each walker a place among the MK successors, and whether play goes on there.

    The draw goes by fingerprint, so copies count once. Twice the probes give half the weight.
    """
    is_open = ((new.kinds == probes.GOES_ON) & (walkers.depth + 1 < lane.limit)[:, None]).T.ravel()
    zeros = computed_once(jnp.where(is_open, jax.lax.clz(successors.probes), 0))
    shifts = jnp.where(is_open, jnp.minimum(highest(zeros) - zeros, _MOST_HALVINGS), 32)
    shifts = computed_once(shifts.astype(jnp.uint32))
    # Fingerprints are random already, so one odd factor for each walker orders them anew.
    lots = computed_once(new.successors.low.T.ravel())[:, None] * computed_once(stream.bits(2) | 1)
    lots >>= shifts[:, None]
    place = computed_once(probes.best_columns(lots))
    return place, pick(shifts, place) < 32


def _started(lane: GraphLane, bits: jax.Array, walkers: Walkers) -> Walkers:
    is_explorer = jnp.arange(len(bits)) % 2 == 1
    epsilon = jnp.where(is_explorer, 1, unit_interval(bits) ** 2)
    zeros = jnp.zeros_like(walkers.depth)
    fresh = Walkers(lane.roots(len(bits)), zeros, epsilon, zeros > 0, walkers.finite, zeros > 0)
    return select(walkers.restarts, fresh, walkers)


def _hop(
    lane: GraphLane, stream: Stream, graph: Graph, walkers: Walkers, may_stop: jax.Array
) -> tuple[Walkers, jax.Array]:
    """One step along an outcome that was seen, unless the walker stops for a probe."""
    may_stop |= walkers.restarts
    walkers, nodes = _started(lane, stream.bits(0), walkers), graph.nodes
    simulator = lane.simulator(len(walkers.depth))
    here = outcomes.identify(simulator, walkers.state)
    node = computed_once(probes.find(graph.probes, nodes.table, here))
    count = pick(nodes.counts, node)
    # So a node's probes grow as the root of its visits.
    stops = (node == ABSENT) | may_stop & (unit_interval(stream.bits(1)) * count < tuning.STOP)
    action = computed_once(
        probes.action_of(nodes, node, _choose(stream, graph, node, walkers.epsilon))
    )
    scenario = outcomes.scenario_of(
        graph, here, pick(nodes.scenarios, node) - below(stream.bits(4), count)
    )
    state, _, done = outcomes.first_step(simulator, scenario, walkers.state, action)
    is_over = done | (walkers.depth + 1 >= lane.limit)
    moved = walkers._replace(state=state, depth=walkers.depth + 1, restarts=is_over)
    return select(stops, walkers, moved), stops


def _choose(stream: Stream, graph: Graph, node: jax.Array, epsilon: jax.Array) -> jax.Array:
    """The best column or any, drawn with more weight on those whose successors have few probes.

    The draw goes by signature, so copies of one action count once.
    """
    own, nodes = graph.probes, graph.nodes
    q, signatures, kinds, successors = jax.tree.map(
        lambda x: pick(x, node).T, (nodes.q, nodes.signatures, own.kinds, own.successors)
    )
    children = jnp.where(kinds == probes.ENDS, node, probes.find(own, nodes.table, successors))
    visits = jnp.where(children == ABSENT, 0, pick(nodes.counts, children)).astype(jnp.float32)
    is_legal, explores = signatures != 0, unit_interval(stream.bits(2)) < epsilon
    q = jnp.where(is_legal, q, -jnp.inf)
    eligible = is_legal & (explores | ~(q < highest(q)))
    lots = jnp.log(unit_interval(mix(signatures + stream.bits(3)) | 256)) * (1 + visits) ** 2
    return probes.best_columns(probes.as_ranks(jnp.where(eligible, lots, -jnp.inf)))
