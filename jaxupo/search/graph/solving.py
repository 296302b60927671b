"""Value iteration on the sampled model, for every number of steps left."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.actions.listed import ANY
from jaxupo.compiler.lanes import loops, scatters
from jaxupo.compiler.lanes.kernels import computed_once, in_one_kernel
from jaxupo.compiler.lanes.lanewise import get_row, pick, set_row
from jaxupo.search.graph import probes, tuning
from jaxupo.search.graph.probes import ABSENT, Graph, Nodes, Probes
from jaxupo.simulation.rollout import steps_worth

# Of one node, the latest that count. A float32 sum of more would lose more than they add.
_MOST_PROBES = 2**16


class Horizon(NamedTuple):
    """What is solved for.

    Attributes:
        steps: int32, that are looked ahead.
        most: H
        further: int32, the steps past those that a leaf value covers, or None if there is none.
        discount: float, or None for 1.
    """

    steps: jax.Array
    most: int
    further: jax.Array | None = None
    discount: jax.Array | None = None


class Solution(NamedTuple):
    """The best actions of a graph.

    Attributes:
        policy: int16[H, R], each node's best column by steps left.
        ahead: int32[R, M]. Of the nodes that a column has led to, that with most probes, or ABSENT.
        coverage: float32, the share of the sampled successors that are nodes.
    """

    policy: jax.Array
    ahead: jax.Array
    coverage: jax.Array

    @classmethod
    def empty(cls, graph: Graph, steps: int) -> "Solution":
        policy = jnp.zeros((steps, len(graph.probes.scenarios)), jnp.int16)
        return cls(policy, jnp.full(graph.probes.kinds.shape, ABSENT, jnp.int32), jnp.float32(0))


def advice(
    nodes: Nodes, solution: Solution, node: jax.Array, steps_left: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A node's best action, and the best-known node after it. Without a node, ANY and ABSENT."""
    policy = solution.policy
    column = probes.entry(policy, jnp.clip(steps_left, 1, len(policy)) - 1, node).astype(jnp.int32)
    action, after = (
        probes.action_of(nodes, node, column),
        probes.entry(solution.ahead, node, column),
    )
    return jnp.where(node == ABSENT, ANY, action), jnp.where(node == ABSENT, ABSENT, after)


def greedy_sequence(
    graph: Graph, solution: Solution, root: jax.Array, steps: jax.Array
) -> jax.Array:
    """The best actions from the root along its best-known outcomes."""

    def follow(node: jax.Array, depth: jax.Array) -> tuple[jax.Array, jax.Array]:
        action, after = advice(graph.nodes, solution, node, steps - depth)
        return after, action

    depths = jnp.arange(len(graph.sequence), dtype=jnp.int32)
    return loops.scan(follow, root, depths)[1]


def solve(graph: Graph, horizon: Horizon) -> tuple[Graph, Solution]:
    """The graph with its nodes up to date, and their best actions."""
    nodes, solution = in_one_kernel(lambda: _solved(graph, horizon))
    return graph._replace(nodes=nodes), solution


def _solved(graph: Graph, horizon: Horizon) -> tuple[Nodes, Solution]:
    own, zeros = graph.probes, jnp.zeros_like(graph.probes.scenarios)
    table = _table(own, graph.cursor, jnp.zeros_like(graph.nodes.table))
    owners = probes.find(own, table, own.owners)
    counts = (own.scenarios > 0) & (owners != ABSENT)
    # The others add nothing. If they all added it to one row, a GPU would take them in turn.
    owners = jnp.where(counts, owners, jnp.arange(len(owners), dtype=jnp.int32))
    latest = scatters.raised(zeros, owners, own.scenarios * counts)
    counts &= own.scenarios > pick(latest, owners) - _MOST_PROBES
    is_used, actions = counts[:, None], None
    if own.actions is not None:
        claimed = jnp.where(is_used, own.actions, ABSENT)
        actions = scatters.raised(jnp.full_like(claimed, ABSENT), owners, claimed)
        is_used &= own.actions == pick(actions, owners)
    own = own._replace(kinds=jnp.where(is_used, own.kinds, probes.ILLEGAL))
    children = jnp.where(
        own.kinds == probes.GOES_ON, probes.find(own, table, own.successors), ABSENT
    )
    q, policy = _iterate_values(graph._replace(probes=own), horizon, owners, children)
    counts, signatures = (_by_node(owners, x) for x in (counts + zeros, probes.signatures(own)))
    nodes = Nodes(table, counts, latest, q, signatures, actions)
    inside, all_ = (
        x.sum(dtype=jnp.int32) for x in (children != ABSENT, own.kinds == probes.GOES_ON)
    )
    coverage = (inside / jnp.maximum(all_, 1)).astype(jnp.float32)
    return nodes, Solution(policy, _best_known(owners, children, counts), coverage)


def _by_node(owners: jax.Array, values: jax.Array) -> jax.Array:
    """The sums over each node's probes."""
    return scatters.added(jnp.zeros_like(values), owners, lambda own: own, values)


def _backup_terms(own: Probes, owners: jax.Array, children: jax.Array) -> tuple[jax.Array, ...]:
    """What the sweeps need, float[R, M] each.

    By node: the mean reward; the intercept and slope of all successors, and of those that are no
    nodes, times their share; the share of the others. By probe: its successor's share, if a node.
    """
    values = jnp.stack([own.rewards, own.intercepts, own.slopes])

    def terms(number: jax.Array, owner: jax.Array) -> jax.Array:
        kinds, is_inside = get_row(own.kinds, number), get_row(children, number) != ABSENT
        masks = [kinds != probes.ILLEGAL, is_inside, (kinds == probes.GOES_ON) & ~is_inside]
        # Around the node's own probe, since a sum of large values would lose their differences.
        mine, base = (lax.dynamic_index_in_dim(values, at, 1, False) for at in (number, owner))
        return jnp.stack(masks)[:, None] * jnp.concatenate([jnp.ones_like(mine[:1]), mine - base])

    size, width = children.shape
    sums = jnp.zeros((size, 3, 4, width), values.dtype)
    sums = scatters.added(sums, owners, terms, jnp.arange(size, dtype=jnp.int32), owners)
    legal, inside, outside = (sums[:, at, 0] for at in range(3))
    each, weight = 1 / jnp.maximum(legal, 1), tuning.OUTSIDE_WEIGHT
    share = each * (inside + outside) / jnp.maximum(inside + weight * outside, 1e-9)
    reward = jnp.where(legal > 0, own.rewards + each * sums[:, 0, 1], -jnp.inf)
    whole = (values[at] + each * sums[:, 0, 1 + at] for at in (1, 2))
    beyond = (weight * share * (outside * values[at] + sums[:, 2, 1 + at]) for at in (1, 2))
    return reward, *whole, *beyond, share * inside, pick(share, owners) * (children != ABSENT)


def _iterate_values(
    graph: Graph, horizon: Horizon, owners: jax.Array, children: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Q with the root's steps left, float[R, M], and the policy."""
    discount, dtype = horizon.discount, graph.probes.rewards.dtype
    rewards, *later = _backup_terms(graph.probes, owners, children)
    if discount is not None:
        later = [discount.astype(dtype) * each for each in later]
    # What lies beyond the graph is linear in the steps left, so it is averaged once.
    fixed, (slopes, inside, weights) = rewards + later[2], later[3:]
    used = ((graph.probes.scenarios > 0) * jnp.arange(1, len(owners) + 1, dtype=jnp.int32)).max()
    further = 0 if horizon.further is None else horizon.further
    if horizon.further is not None:  # at the look-ahead every successor is a leaf
        rewards += probes.beyond(later[0], later[1], further, discount).astype(dtype)

    def sweep(steps: jax.Array, now: Any) -> Any:
        values, _, policy = now

        def changes(owner: jax.Array, children: jax.Array, weights: jax.Array) -> jax.Array:
            """Around the node's own value, as in `_backup_terms`."""
            return weights * (pick(values, children) - get_row(values, owner))

        worth = steps_worth(steps + further, discount).astype(dtype)
        q = fixed + slopes * worth + inside * values[:, None]
        q = scatters.added(q, owners, changes, owners, children, weights, used=used)
        return solved(steps, q, policy)

    def solved(steps: Any, q: jax.Array, policy: jax.Array) -> Any:
        ranks = probes.as_ranks(q)
        is_best = ranks == computed_once(ranks.max(axis=1))[:, None]
        best = jnp.where(is_best, lax.broadcasted_iota(jnp.int32, q.shape, 1), 0).max(axis=1)
        return _of_actions(q, best), q, set_row(policy, steps, best.astype(jnp.int16))

    last = solved(0, rewards, Solution.empty(graph, horizon.most).policy)
    return loops.repeat(jnp.minimum(horizon.steps, horizon.most), sweep, last, first=1)[1:]


def _of_actions(q: jax.Array, actions: jax.Array) -> jax.Array:
    """float[R], each node's Q of one action, or 0 for a probe that is not in use."""
    own = probes.entry(q, jnp.arange(len(q)), actions)
    return jnp.where(own > -jnp.inf, own, 0)


def _best_known(owners: jax.Array, children: jax.Array, counts: jax.Array) -> jax.Array:
    bits, known = len(owners).bit_length(), jnp.where(children == ABSENT, 0, pick(counts, children))
    ranks = jnp.minimum(known, 2 ** (31 - bits) - 1) << bits | children + 1
    return (scatters.raised(jnp.zeros_like(ranks), owners, ranks) & 2**bits - 1) - 1


def _table(own: Probes, cursor: jax.Array, table: jax.Array) -> jax.Array:
    """Each state's newest probe is its node, since that lasts the longest."""
    size, waiting = len(own.scenarios), own.scenarios > 0
    numbers = jnp.arange(size, dtype=jnp.int32)
    ages = numbers - cursor + 1 + size * (numbers < cursor)
    for slot in probes.slots(table, own.owners):
        newest = scatters.raised(jnp.zeros_like(table), slot, ages * waiting)
        table = jnp.where(newest > 0, newest + cursor - size * (newest + cursor > size), table)
        waiting &= ~probes.is_owner(own, pick(table, slot) - 1, own.owners)
    return table
