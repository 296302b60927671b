"""The sampled model. A probe is what the actions gave in one state, in one scenario."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import pick, put
from jaxupo.problem.hashing import Stream
from jaxupo.search.copies import signature
from jaxupo.search.graph.shape import GraphLane, GraphShape
from jaxupo.simulation.fingerprint import Fingerprint
from jaxupo.simulation.rollout import steps_worth

ABSENT = -1
ILLEGAL, ENDS, GOES_ON = np.int8(0), np.int8(1), np.int8(2)


class Probes(NamedTuple):
    """The latest R probes, in a ring.

    Attributes:
        owners: The fingerprints of their states, each uint32[R].
        scenarios: int32[R], the number of each probe's scenario, from 1. It is 0 for an unused
            probe.
        kinds: int8[R, M], ILLEGAL, ENDS or GOES_ON.
        rewards: float[R, M]
        successors: Fingerprints, each uint32[R, M].
        intercepts, slopes: float[R, M]. A successor that is no node is worth the intercept, and
            the slope for each step that is left.
        actions: int32[R, M], or ABSENT. None if column m holds action m.
    """

    owners: Fingerprint
    scenarios: jax.Array
    kinds: jax.Array
    rewards: jax.Array
    successors: Fingerprint
    intercepts: jax.Array
    slopes: jax.Array
    actions: jax.Array | None


class Nodes(NamedTuple):
    """What the probes of each state say. A node has the number of one of its probes.

    Attributes:
        table: int32[2 T + 1], one more than a node, or 0. Each half of a fingerprint has T slots.
            The last takes the writes that are not wanted.
        counts, scenarios: int32[R], the node's probes, and its latest scenario.
        q: float[R, M], Q with as many steps left as the root has.
        signatures: uint32[R, M], equal for actions whose outcomes have agreed. 0 if illegal.
        actions: As in `Probes`. A probe's column counts only if it has the node's action.
    """

    table: jax.Array
    counts: jax.Array
    scenarios: jax.Array
    q: jax.Array
    signatures: jax.Array
    actions: jax.Array | None


class Useful(NamedTuple):
    """The actions that have had a column.

    Attributes:
        flags: bool[A]
        actions: int32[A + 1], in the order found. The last takes the writes that are not wanted.
    """

    flags: jax.Array
    actions: jax.Array


class Graph(NamedTuple):
    """The sampled model. All zeros make an empty one.

    Attributes:
        stream: The source of the scenarios.
        cursor: int32 scalar, the oldest probe.
        sequence: The best open-loop sequence, as int32.
        useful: None if each action has its own column.
    """

    probes: Probes
    nodes: Nodes
    stream: Stream
    cursor: jax.Array
    sequence: jax.Array
    useful: Useful | None


def empty_graph(shape: GraphShape, dtype: Any) -> Graph:
    size, steps = shape.probes, shape.sequence_steps

    def zeros(dtype: Any, *shape: int) -> jax.Array:
        return jnp.zeros(shape, dtype)

    def fingerprints(*shape: int) -> Fingerprint:
        return Fingerprint(zeros(jnp.uint32, *shape), zeros(jnp.uint32, *shape))

    wide, numbers = (size, shape.columns), zeros(jnp.int32, size)
    reals = zeros(dtype, *wide)
    actions = zeros(jnp.int32, *wide) if shape.candidates else None
    count = shape.num_actions
    useful = Useful(zeros(bool, count), zeros(jnp.int32, count + 1)) if shape.candidates else None
    kinds, table = zeros(jnp.int8, *wide), zeros(jnp.int32, 2 * shape.slots + 1)
    probes = Probes(
        fingerprints(size), numbers, kinds, reals, fingerprints(*wide), reals, reals, actions
    )
    nodes = Nodes(table, numbers, numbers, reals, zeros(jnp.uint32, *wide), actions)
    cursor, sequence = zeros(jnp.int32), zeros(jnp.int32, steps)
    return Graph(probes, nodes, Stream(*fingerprints()), cursor, sequence, useful)


def widened(graph: Graph, size: int) -> Graph:
    """With unused probes up to this many. Its ring may not have been filled."""

    def padded(array: jax.Array) -> jax.Array:
        return jnp.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

    probes, by_node = jax.tree.map(padded, (graph.probes, graph.nodes[1:]))
    return graph._replace(probes=probes, nodes=Nodes(graph.nodes.table, *by_node))


def action_of(nodes: Nodes, node: jax.Array, column: jax.Array) -> jax.Array:
    return column if nodes.actions is None else entry(nodes.actions, node, column)


def entry(array: jax.Array, probe: jax.Array, column: jax.Array) -> jax.Array:
    return pick(array.ravel(), probe * array.shape[1] + column)


def slots(table: jax.Array, fingerprint: Fingerprint) -> list[jax.Array]:
    half = len(table) // 2
    return [at * half + (word & half - 1).astype(jnp.int32) for at, word in enumerate(fingerprint)]


def entered(
    table: jax.Array, fingerprint: Fingerprint, node: jax.Array, where: jax.Array
) -> jax.Array:
    """The table with new nodes [K]. Of those that want one slot, the highest gets it."""
    first, second = slots(table, fingerprint)
    slot = jnp.where(where, jnp.where(pick(table, first) > 0, second, first), len(table) - 1)
    slot = computed_once(slot)
    return put(table, slot, jnp.where(slot[:, None] == slot, node + 1, 0).max(axis=1))


def is_owner(probes: Probes, node: jax.Array, fingerprint: Fingerprint) -> jax.Array:
    low, high = (
        pick(words, node) == own for words, own in zip(probes.owners, fingerprint, strict=True)
    )
    return (node != ABSENT) & low & high


def find(probes: Probes, table: jax.Array, fingerprint: Fingerprint) -> jax.Array:
    """The node of each fingerprint, or ABSENT."""
    one, other = (pick(table, slot) - 1 for slot in slots(table, fingerprint))
    return jnp.where(
        is_owner(probes, one, fingerprint),
        one,
        jnp.where(is_owner(probes, other, fingerprint), other, ABSENT),
    )


def signatures(probes: Probes) -> jax.Array:
    """uint32[R, M], a hash of each outcome. Those of a node are the sums over its probes."""
    own = signature(probes.successors, probes.rewards, probes.kinds == ENDS)
    return jnp.where(probes.kinds == ILLEGAL, 0, own >> 8 | 1)


def beyond(intercepts: jax.Array, slopes: jax.Array, steps: Any, discount: Any) -> jax.Array:
    """float[R, M], the rough value of each successor with so many steps left."""
    return jnp.where(steps > 0, intercepts + slopes * steps_worth(steps, discount), 0)


def best_columns(ranks: jax.Array) -> jax.Array:
    """The argmax of each column, to within the low bits of the uint32. XLA's is far slower."""
    mask = np.uint32((1 << (len(ranks) - 1).bit_length()) - 1)
    places = jax.lax.broadcasted_iota(jnp.uint32, ranks.shape, 0)
    return ((ranks & ~mask | places).max(axis=0) & mask).astype(jnp.int32)


def as_ranks(values: jax.Array) -> jax.Array:
    """Floats as uint32 in the same order."""
    bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    return (bits ^ (bits >> 31 | np.int32(-(2**31)))).astype(jnp.uint32)


def root_node(lane: GraphLane, graph: Graph) -> jax.Array:
    root = lane.model.fingerprint(jnp.int32(0), lane.query.state)
    return find(graph.probes, graph.nodes.table, root)
