"""Value iteration on the sampled model, for every number of steps left."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import pick, set_row
from jaxupo.search.batch import ANY
from jaxupo.search.graph import rows
from jaxupo.search.graph.rows import ABSENT, Graph, Nodes, Rows
from jaxupo.search.graph.shape import GraphLane
from jaxupo.search.rollout import steps_worth

# Of one node, the latest that count. A float32 sum of more would lose more than they add.
_MOST_ROWS = 2**16


class Solution(NamedTuple):
    """The best actions of a graph.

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


def root_node(lane: GraphLane, own: Rows, table: jax.Array) -> jax.Array:
    return rows.find(own, table, lane.model.fingerprint(jnp.int32(0), lane.query.state))


def solve(lane: GraphLane, graph: Graph) -> tuple[Graph, Solution]:
    """The graph with its nodes up to date, and their best actions."""
    own, size = graph.rows, len(graph.rows.scenarios)
    table = _table(own, graph.cursor, jnp.zeros_like(graph.nodes.table))
    owners = jnp.where(own.scenarios > 0, rows.find(own, table, own.owners), ABSENT)
    owners = jnp.where(owners == ABSENT, size, owners)
    latest = jnp.zeros(size, jnp.int32).at[owners].max(own.scenarios, mode="drop")
    owners = jnp.where(own.scenarios > pick(latest, owners) - _MOST_ROWS, owners, size)
    children = jnp.where(own.kinds == rows.GOES_ON, rows.find(own, table, own.successors), ABSENT)
    counts = _by_node(owners, jnp.ones(size, jnp.int32))
    q, policy = _iterate_values(lane, graph, owners, children, counts)
    known = jnp.where(children == ABSENT, 0, pick(counts, children))
    nodes = Nodes(
        table=table,
        counts=counts,
        scenarios=latest,
        q=q,
        signatures=_by_node(owners, rows.signatures(own)),
    )
    root = root_node(lane, own, table)
    sequence = _greedy_sequence(lane, policy, root, _best_known(owners, children, known))
    return graph._replace(nodes=nodes), Solution(policy, sequence)


def _by_node(owners: jax.Array, values: jax.Array) -> jax.Array:
    """The sums over each node's rows."""
    return jnp.zeros_like(values).at[owners].add(values, mode="drop")


def _mean_by_node(owners: jax.Array, counts: jax.Array, values: jax.Array) -> jax.Array:
    """Taken around the node's own row, since a sum of large values would lose their differences."""
    shares = 1 / jnp.maximum(counts, 1).astype(values.dtype)[:, None]
    return values + shares * _by_node(owners, values - pick(values, owners))


def _iterate_values(
    lane: GraphLane, graph: Graph, owners: jax.Array, children: jax.Array, counts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Q with the root's steps left, float[R, A], and the policy."""
    own, discount = graph.rows, lane.query.discount
    mean, is_leaf = functools.partial(_mean_by_node, owners, counts), children == ABSENT
    rewards = jnp.where(own.kinds == rows.ILLEGAL, -jnp.inf, mean(own.rewards))
    factor = 1 if discount is None else discount.astype(lane.dtype)
    # What lies beyond the graph is linear in the steps left, so it is averaged once.
    fixed = rewards + factor * mean(own.intercepts * is_leaf)
    slopes, inside = (
        factor * mean(x) for x in (own.slopes * is_leaf, (~is_leaf).astype(lane.dtype))
    )
    weights = factor * ~is_leaf / jnp.maximum(pick(counts, owners), 1).astype(lane.dtype)[:, None]
    further = lane.valued_steps() - lane.limit
    if lane.model.leaf_value is not None:  # at the look-ahead every successor is a leaf
        rewards += (factor * mean(rows.beyond(own, further, discount))).astype(lane.dtype)

    def solved(steps: Any, q: jax.Array, guess: jax.Array, policy: jax.Array) -> Any:
        # The argmax gives up low bits, which are worth nothing near the Q of a good guess.
        best = rows.best_columns(rows.as_ranks(q - _of_actions(q, guess)[:, None]))
        return _of_actions(q, best), best, q, set_row(policy, steps, best.astype(jnp.int16))

    def sweep(steps: jax.Array, now: Any) -> Any:
        values, best, _, policy = now
        worth = steps_worth(steps + further, discount).astype(lane.dtype)
        # Around the node's own value, as in `_mean_by_node`.
        changes = weights * (pick(values, children) - pick(values, owners)[:, None])
        q = fixed + slopes * worth + inside * values[:, None] + _by_node(owners, changes)
        return solved(steps, q, best, policy)

    last = solved(
        0, rewards, rewards.argmax(axis=1).astype(jnp.int32), Solution.empty(graph).policy
    )
    return loops.repeat(jnp.minimum(lane.limit, lane.shape.steps), sweep, last, first=1)[2:]


def _of_actions(q: jax.Array, actions: jax.Array) -> jax.Array:
    """float[R], each node's Q of one action, or 0 for a row that is not in use."""
    own = pick(q.ravel(), jnp.arange(len(q)) * q.shape[1] + actions)
    return jnp.where(own > -jnp.inf, own, 0)


def _best_known(owners: jax.Array, children: jax.Array, counts: jax.Array) -> jax.Array:
    """int32[R, A]: of the nodes that an action has led to, the one with most rows, or ABSENT."""
    bits = len(owners).bit_length()
    ranks = jnp.minimum(counts, 2 ** (31 - bits) - 1) << bits | children + 1
    return (jnp.zeros_like(ranks).at[owners].max(ranks, mode="drop") & 2**bits - 1) - 1


def _greedy_sequence(
    lane: GraphLane, policy: jax.Array, root: jax.Array, ahead: jax.Array
) -> jax.Array:
    def follow(node: jax.Array, depth: jax.Array) -> tuple[jax.Array, jax.Array]:
        action = best_action(policy, node, lane.limit - depth)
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
