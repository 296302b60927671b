"""Adding probes where the walkers stop. On a CPU it is one kernel, so it has no scatters."""

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import pick, put
from jaxupo.problem.hashing import Stream
from jaxupo.search.graph import columns, outcomes, probes, walking
from jaxupo.search.graph.probes import ABSENT, Graph, Probes
from jaxupo.search.graph.shape import GraphLane
from jaxupo.search.graph.walking import Walkers


def grow(lane: GraphLane, stream: Stream, graph: Graph, walkers: Walkers) -> tuple[Graph, Walkers]:
    """Each walker goes on for a few steps, and adds a probe for the state where it stops."""
    count, nodes = len(walkers.depth), graph.nodes
    streams = stream.fold(jnp.arange(count, dtype=jnp.int32))
    walkers = walking.walk(lane, streams, graph, walkers)
    owners = outcomes.identify(lane.simulator(count), walkers.state)
    known = computed_once(probes.find(graph.probes, nodes.table, owners))
    counts, scenarios = (
        jnp.where(known == ABSENT, 0, pick(x, known)) for x in (nodes.counts, nodes.scenarios)
    )

    is_twin = (owners.low[:, None] == owners.low) & (owners.high[:, None] == owners.high)
    first_twin = jnp.where(is_twin, jnp.arange(count, dtype=jnp.int32), count).min(axis=1)
    node = jnp.where(known == ABSENT, graph.cursor + first_twin, known)
    twins, rank = is_twin.sum(1, jnp.int32), jnp.tril(is_twin).sum(1, jnp.int32)
    nodes = nodes._replace(
        table=probes.entered(nodes.table, owners, node, known == ABSENT),
        counts=put(nodes.counts, node, counts + twins),
        scenarios=put(nodes.scenarios, node, scenarios + twins),
    )
    starts = outcomes.Starts(walkers.state, walkers.depth, owners, known, scenarios + rank)
    new, successors, finite = outcomes.sample(lane, graph, starts)
    children = computed_once(probes.find(graph.probes, nodes.table, new.successors))
    # The new probes are not in the ring yet, so their own states are not found there.
    children = jnp.where(new.successors.low == owners.low[:, None], node[:, None], children)
    visits = jnp.where(children == ABSENT, 0, pick(nodes.counts, children))
    sampled = walking.Successors(successors, visits.T.ravel())
    walkers = walkers._replace(finite=walkers.finite & finite)
    # Never true. With the writes waiting for the reads, XLA need not copy the ring.
    cursor = jnp.where(children.min() < ABSENT, 0, graph.cursor)
    graph = _added(lane, graph._replace(nodes=nodes, cursor=cursor), new)
    return graph, walking.regroup(lane, streams, walkers, new, sampled, counts == 0)


def _added(lane: GraphLane, graph: Graph, new: Probes) -> Graph:
    """With the new probes in place of the oldest."""

    def written(old: jax.Array, fresh: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(old, fresh.astype(old.dtype), graph.cursor, 0)

    discount = lane.query.discount
    later = probes.beyond(new.intercepts, new.slopes, lane.valued_steps() - 1, discount)
    q = new.rewards + (later if discount is None else discount * later)
    nodes = graph.nodes._replace(
        q=written(graph.nodes.q, q),
        signatures=written(graph.nodes.signatures, probes.signatures(new)),
    )
    if graph.useful is not None and new.actions is not None and nodes.actions is not None:
        nodes = nodes._replace(actions=written(nodes.actions, new.actions))
        graph = graph._replace(useful=columns.with_useful(graph.useful, new.actions))
    cursor = (graph.cursor + len(new.scenarios)) % len(graph.probes.scenarios)
    return graph._replace(
        probes=jax.tree.map(written, graph.probes, new), nodes=nodes, cursor=cursor
    )
