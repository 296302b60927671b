"""The hash table that finds a node by its fingerprint.

On a CPU, collisions are chained. An accelerator would wait for the host at each link. There a node
lies in the emptier of two bins of four, which are read at once. The chance that both are full is
about 1e-11, and the node is then left out.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.lanewise import any_lane, lane_index, put, take
from jaxupo.simulation.fingerprint import Fingerprint

END = 0  # of a chain. Node 0 is the root, which is nobody's child.
_BUCKETS_PER_NODE = 4  # all lanes wait for the longest chain, so keep chains rare
_BIN = 4


class Table(NamedTuple):
    """One table for each lane.

    Attributes:
        links: int32[(M + B) * L]. The first M rows give the node that follows each node in its
            chain, and the other B the first node of each bucket, or else the bins, lane by lane.
        low, high: uint32[M * L], each node's fingerprint.
    """

    links: jax.Array
    low: jax.Array
    high: jax.Array


class _Found(NamedTuple):
    """How far each lane has come along its chain. Each is [L]."""

    node: jax.Array
    link: jax.Array  # the index in `Table.links` that held `node`
    is_other: jax.Array  # whether `node` has another fingerprint, so that the search goes on


def bucket_count(nodes: int) -> int:
    return 1 << (_BUCKETS_PER_NODE * (nodes - 1) - 1).bit_length()


def empty_table(lanes: int, nodes: int) -> Table:
    words = jnp.zeros(nodes * lanes, jnp.uint32)
    return Table(jnp.full((nodes + bucket_count(nodes)) * lanes, END, jnp.int32), words, words)


def find(table: Table, fingerprint: Fingerprint, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The node with this fingerprint or END, and the index of the link that holds that answer.

    Both are int32[L]. Lanes that are not `wanted` get END.
    """
    return (_find_in_bins if is_accelerated() else _find_in_chain)(table, fingerprint, wanted)


def _differs(table: Table, node: jax.Array, fingerprint: Fingerprint) -> jax.Array:
    row = node * node.shape[-1] + lane_index(fingerprint.low)
    return (take(table.low, row) ^ fingerprint.low) | (
        take(table.high, row) ^ fingerprint.high
    ) != 0


def _find_in_bins(
    table: Table, fingerprint: Fingerprint, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    lanes, lane = len(wanted), lane_index(wanted)
    nodes = len(table.low) // lanes
    found, free = jnp.full_like(lane, END), lane  # the root's link, which bins never read
    bins = [(word & bucket_count(nodes) - _BIN).astype(jnp.int32) for word in fingerprint]
    for place, first in itertools.product(reversed(range(_BIN)), bins):
        # A bin's links lie side by side, so that they take one read.
        link = lane * bucket_count(nodes) + first + (nodes * lanes + place)
        node = take(table.links, link)
        found = jnp.where((node == END) | _differs(table, node, fingerprint), found, node)
        free = jnp.where(node == END, link, free)
    return jnp.where(wanted, found, END), free


def _find_in_chain(
    table: Table, fingerprint: Fingerprint, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    lanes, lane = len(wanted), lane_index(wanted)
    nodes = len(table.low) // lanes

    def follow(found: _Found) -> _Found:
        link = jnp.where(found.is_other, found.node * lanes + lane, found.link)
        node = take(table.links, link)
        return _Found(node, link, (node != END) & _differs(table, node, fingerprint))

    # A bucket's row in `links` is read like a node's, so the chain starts there.
    bucket = nodes + (fingerprint.low & (bucket_count(nodes) - 1)).astype(jnp.int32)
    start = _Found(jnp.where(wanted, bucket, END), END * lanes + lane, wanted)
    found = loops.while_loop(lambda found: any_lane(found.is_other), follow, start)
    return found.node, found.link


def insert(
    table: Table, node: jax.Array, fingerprint: Fingerprint, link: jax.Array, where: jax.Array
) -> Table:
    """Hang `node` on the `link` at which `find` gave up, in the lanes `where`."""
    link = jnp.where(where, link, lane_index(link))  # the others write END to the root's link
    return Table(
        links=put(table.links, link, jnp.where(where, node, END)),
        low=set_nodes(table.low, node, fingerprint.low),
        high=set_nodes(table.high, node, fingerprint.high),
    )


def set_nodes(array: jax.Array, node: jax.Array, values: jax.Array) -> jax.Array:
    """`array` ([M * L, ...]) with `values` at a scalar `node`, or at each lane's own."""
    if node.ndim:
        return put(array, node * len(values) + lane_index(values), values)
    return lax.dynamic_update_slice_in_dim(array, values, node * len(values), 0)
