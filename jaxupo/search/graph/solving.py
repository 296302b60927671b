"""Value iteration on the sampled model, for every number of steps left."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import set_row
from jaxupo.search.graph import rows
from jaxupo.search.graph.rows import ABSENT, Graph, Nodes, Rows, pick
from jaxupo.search.sequences.edits import ANY
from jaxupo.search.task import Task


class Solution(NamedTuple):
    """What the graph has improved.

    Attributes:
        policy: int16[H, R], each node's best action by steps left.
        greedy_sequence: int32[H], the best actions from the root along its best-known outcomes.
    """

    policy: jax.Array
    greedy_sequence: jax.Array

    @classmethod
    def empty(cls, graph: Graph) -> "Solution":
        return cls(
            jnp.zeros((len(graph.sequence), len(graph.rows.scenarios)), jnp.int16), graph.sequence
        )


def best_action(policy: jax.Array, node: jax.Array, steps_left: jax.Array) -> jax.Array:
    row = jnp.clip(steps_left, 1, len(policy)) - 1
    return pick(policy.ravel(), row * policy.shape[1] + node).astype(jnp.int32)


def root_node(task: Task, own: Rows, table: jax.Array) -> jax.Array:
    return rows.find(own, table, task.model.fingerprint(jnp.int32(0), task.query.state))


def solve(task: Task, graph: Graph) -> tuple[Graph, Solution]:
    """The graph with its nodes up to date, and their best actions."""
    own, size = graph.rows, len(graph.rows.scenarios)
    table = _table(own, graph.cursor, jnp.zeros_like(graph.nodes.table))
    owners = jnp.where(own.scenarios > 0, rows.find(own, table, own.owners), ABSENT)
    owners = jnp.where(owners == ABSENT, size, owners)
    children = jnp.where(own.kinds == rows.GOES_ON, rows.find(own, table, own.successors), ABSENT)
    counts = _by_node(owners, jnp.ones(size, jnp.int32))
    q, policy = _iterate_values(task, graph, owners, children, counts)
    known = jnp.where(children == ABSENT, 0, pick(counts, children))
    nodes = Nodes(
        table=table,
        counts=counts,
        scenarios=jnp.zeros_like(counts).at[owners].max(own.scenarios, mode="drop"),
        q=q,
        signatures=_by_node(owners, rows.signatures(own)),
    )
    root = root_node(task, own, table)
    sequence = _greedy_sequence(task, policy, root, _best_known(owners, children, known))
    return graph._replace(nodes=nodes), Solution(policy, sequence)


def _by_node(owners: jax.Array, values: jax.Array) -> jax.Array:
    """The sums over each node's rows."""
    return jnp.zeros_like(values).at[owners].add(values, mode="drop")


def _iterate_values(
    task: Task, graph: Graph, owners: jax.Array, children: jax.Array, counts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Q with the root's steps left, float[R, A], and the policy."""
    own, size, discount = graph.rows, len(owners), task.query.discount
    shares = 1 / jnp.maximum(counts, 1).astype(task.dtype)[:, None]
    # What lies beyond the graph is linear in the steps left, so it is summed once.
    rewards, intercepts, slopes = (
        shares * _by_node(owners, each)
        for each in (
            own.rewards,
            own.intercepts * (children == ABSENT),
            own.slopes * (children == ABSENT),
        )
    )
    rewards = jnp.where(own.kinds == rows.ILLEGAL, -jnp.inf, rewards)
    children, means = (
        jnp.where(children == ABSENT, size, children),
        own._replace(intercepts=intercepts, slopes=slopes),
    )
    factor = 1 if discount is None else discount.astype(task.dtype)
    weights = factor * pick(shares, owners)

    def sweep(steps: jax.Array, now: Any) -> Any:
        values, _, policy = now
        q = rewards + (factor * rows.beyond(means, steps, discount)).astype(task.dtype)
        q = q.at[owners].add(weights * pick(values, children), mode="drop")
        best = rows.best_columns(rows.as_ranks(q))
        values = jnp.append(pick(q.ravel(), jnp.arange(size) * q.shape[1] + best), values[-1])
        return values, q, set_row(policy, steps, best.astype(jnp.int16))

    start = jnp.zeros(size + 1, task.dtype), graph.nodes.q, Solution.empty(graph).policy
    return loops.repeat(jnp.minimum(task.limit, len(graph.sequence)), sweep, start)[1:]


def _best_known(owners: jax.Array, children: jax.Array, counts: jax.Array) -> jax.Array:
    """int32[R, A]: of the nodes that an action has led to, the one with most rows, or ABSENT."""
    bits = len(owners).bit_length()
    ranks = jnp.minimum(counts, 2 ** (31 - bits) - 1) << bits | children + 1
    return (jnp.zeros_like(ranks).at[owners].max(ranks, mode="drop") & 2**bits - 1) - 1


def _greedy_sequence(task: Task, policy: jax.Array, root: jax.Array, ahead: jax.Array) -> jax.Array:
    def follow(node: jax.Array, depth: jax.Array) -> tuple[jax.Array, jax.Array]:
        action = best_action(policy, node, task.limit - depth)
        after = pick(ahead.ravel(), node * ahead.shape[1] + action)
        return jnp.where(node == ABSENT, ABSENT, after), jnp.where(node == ABSENT, ANY, action)

    return loops.scan(follow, root, jnp.arange(len(policy), dtype=jnp.int32))[1]


def _table(own: Rows, cursor: jax.Array, table: jax.Array) -> jax.Array:
    """Each state's newest row is its node, since that lasts the longest."""
    size, waiting = len(own.scenarios), own.scenarios > 0
    ages = (jnp.arange(size, dtype=jnp.int32) - cursor) % size + 1
    for slot in rows.slots(table, own.owners):
        newest = (
            jnp.zeros_like(table).at[jnp.where(waiting, slot, len(table))].max(ages, mode="drop")
        )
        table = jnp.where(newest > 0, newest + cursor - size * (newest + cursor > size), table)
        waiting &= ~rows.is_owner(own, pick(table, slot) - 1, own.owners)
    return table
