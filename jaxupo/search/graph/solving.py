"""Value iteration on the sampled model, for every number of steps left."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.compiler import loops
from jaxupo.compiler.lanewise import set_row
from jaxupo.problem.hashing import Stream
from jaxupo.search.graph import rows
from jaxupo.search.graph.rows import ABSENT, Graph, Nodes, Rows, pick
from jaxupo.search.task import Task

_MOST_STEPS = 64  # with more left, the policy for this many is used
_LONGEST_LINE = 20


def no_policy(task: Task, graph: Graph) -> jax.Array:
    return jnp.zeros((min(task.shape.lookahead, _MOST_STEPS), len(graph.rows.lucks)), jnp.int16)


def best_action(policy: jax.Array, node: jax.Array, steps_left: jax.Array) -> jax.Array:
    row = jnp.clip(steps_left, 1, len(policy)) - 1
    return pick(policy.ravel(), row * policy.shape[1] + node).astype(jnp.int32)


def main_line(task: Task, graph: Graph, policy: jax.Array) -> jax.Array:
    """The best actions from the root along its best-known outcomes, and then −1."""
    own, nodes = graph.rows, graph.nodes

    def follow(state: Stream, depth: jax.Array) -> tuple[Stream, jax.Array]:
        node = rows.find(own, nodes.table, state)
        action = best_action(policy, node, task.limit - depth)
        successors = jax.tree.map(lambda words: words[:, action], own.successors)
        children = rows.find(own, nodes.table, successors)
        leads_on = (own.owners.low == state.low) & (own.kinds[:, action] == rows.GOES_ON)
        counts = jnp.where(leads_on & (children != ABSENT), pick(nodes.counts, children), 0)
        after = jax.tree.map(lambda words: words[counts.argmax()] * counts.any(), successors)
        return after, jnp.where(node == ABSENT, -1, action)

    root = task.model.fingerprint(jnp.int32(0), task.query.state)
    depths = jnp.arange(min(len(policy), _LONGEST_LINE), dtype=jnp.int32)
    return jnp.append(loops.scan(follow, root, depths)[1], jnp.int32(-1))


def solve(task: Task, graph: Graph) -> tuple[Graph, jax.Array]:
    """The graph with its nodes up to date, and their best actions by steps left, int16[H, R]."""
    own, size, discount = graph.rows, len(graph.rows.lucks), task.query.discount
    table = _table(own, graph.cursor, jnp.zeros_like(graph.nodes.table))
    owners = jnp.where(own.lucks > 0, rows.find(own, table, own.owners), ABSENT)
    owners = jnp.where(owners == ABSENT, size, owners)

    def by_node(values: jax.Array) -> jax.Array:
        return jnp.zeros_like(values).at[owners].add(values, mode="drop")

    counts, signatures = by_node(jnp.ones(size, jnp.int32)), by_node(rows.signatures(own))
    children = jnp.where(own.kinds == rows.GOES_ON, rows.find(own, table, own.successors), ABSENT)
    shares = 1 / jnp.maximum(counts, 1).astype(task.dtype)[:, None]

    def sweep(steps: jax.Array, now: Any) -> Any:
        values, _, policy = now
        later = jnp.where(
            children == ABSENT, rows.beyond(own, steps, discount), pick(values, children)
        )
        q = shares * by_node(
            own.rewards + (later if discount is None else discount * later).astype(task.dtype)
        )
        q = jnp.where(own.kinds == rows.ILLEGAL, -jnp.inf, q)
        best = rows.best_columns(rows.as_ranks(q))
        values = pick(q.ravel(), jnp.arange(size) * q.shape[1] + best)
        return values, q, set_row(policy, steps, best.astype(jnp.int16))

    start = jnp.zeros(size, task.dtype), graph.nodes.guides, no_policy(task, graph)
    _, guides, policy = loops.repeat(jnp.minimum(task.limit, len(start[2])), sweep, start)
    lucks = jnp.zeros_like(counts).at[owners].max(own.lucks, mode="drop")
    trodden = jnp.where(
        children == ABSENT, counts[:, None] * (own.kinds == rows.ENDS), pick(counts, children)
    )
    return graph._replace(
        nodes=Nodes(table, counts, lucks, guides, signatures, trodden.astype(jnp.float32))
    ), policy


def _table(own: Rows, cursor: jax.Array, table: jax.Array) -> jax.Array:
    """Each state's newest row is its node, since that lasts the longest."""
    size, waiting = len(own.lucks), own.lucks > 0
    ages = (jnp.arange(size, dtype=jnp.int32) - cursor) % size + 1
    halves = []
    for empty, slot in zip(table, rows.slots(table, own.owners), strict=True):
        newest = empty.at[jnp.where(waiting, slot, len(empty))].max(ages, mode="drop")
        halves.append(jnp.where(newest > 0, (newest - 1 + cursor) % size + 1, 0))
        waiting &= ~rows.is_owner(own, pick(halves[-1], slot) - 1, own.owners)
    return jnp.stack(halves)
