"""Adding rows where play from the root is likely to go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler import loops
from jaxupo.compiler.lanewise import select
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream, below, mix, unit_interval
from jaxupo.search import action_sets, rollout
from jaxupo.search.graph import crew, rows
from jaxupo.search.graph.rows import ABSENT, Graph, Rows, pick
from jaxupo.search.task import Dice, Task

_HOPS = 4  # through known states, between two rows
_LEAF_STEPS = 4
_RESTART = 0.3  # the chance that a walker returns to the root after it has made a node
_LEAST_CURIOSITY = 0.05
_STOP = 0.5  # over a node's rows: the chance that a walker stops there for another


class Walkers(NamedTuple):
    """Each is [K].

    Attributes:
        curiosity: The chance of an action other than the best, which lasts until the next start.
        restarts: Whether the walker is to return to the root.
    """

    state: State
    depth: jax.Array
    curiosity: jax.Array
    restarts: jax.Array


def first_walkers(task: Task, count: int) -> Walkers:
    zeros = jnp.zeros(count, jnp.int32)
    return Walkers(
        crew.spread(task.query.state, count), zeros, zeros.astype(jnp.float32), zeros == 0
    )


def grow(task: Task, stream: Stream, graph: Graph, walkers: Walkers) -> tuple[Graph, Walkers]:
    """Each walker goes on for a few steps, and adds a row for the state where it stops."""
    count = len(walkers.depth)
    walking = crew.for_workers(task, count)
    streams = stream.fold(jnp.arange(count, dtype=jnp.int32))

    def hop(number: jax.Array, now: tuple[Walkers, jax.Array]) -> tuple[Walkers, jax.Array]:
        after, stops = _hop(walking, streams.fold(number), graph, now[0], number > 0)
        return select(now[1], now[0], after), now[1] | stops

    walkers, _ = loops.repeat(_HOPS, hop, (walkers, jnp.zeros(count, bool)))
    walkers = _started(walking, streams.bits(0), walkers)
    owners = crew.identify(walking, walkers.state)
    node = rows.find(graph.rows, graph.nodes.table, owners)
    is_twin = (owners.low[:, None] == owners.low) & (owners.high[:, None] == owners.high)
    lucks = jnp.where(node == ABSENT, 0, pick(graph.nodes.lucks, node)) + jnp.tril(is_twin).sum(
        1, jnp.int32
    )
    new = _sample(task, graph.stream, walkers.state, owners, lucks)
    restarts = (node == ABSENT) & (unit_interval(streams.bits(1)) < _RESTART)
    return _added(
        task, graph, new, node, is_twin.argmax(axis=1).astype(jnp.int32)
    ), walkers._replace(restarts=restarts)


def _started(task: Task, bits: jax.Array, walkers: Walkers) -> Walkers:
    curiosity = _LEAST_CURIOSITY ** unit_interval(bits)
    fresh = Walkers(task.query.state, jnp.zeros_like(task.limit), curiosity, task.limit < 0)
    return select(walkers.restarts, fresh, walkers)


def _hop(
    task: Task, stream: Stream, graph: Graph, walkers: Walkers, may_stop: jax.Array
) -> tuple[Walkers, jax.Array]:
    """One step along an outcome that was seen, unless the walker stops for a row."""
    may_stop |= walkers.restarts
    walkers, nodes = _started(task, stream.bits(0), walkers), graph.nodes
    node = rows.find(graph.rows, nodes.table, crew.identify(task, walkers.state))
    count = pick(nodes.counts, node)
    # So a node's rows grow as the root of its visits.
    stops = (node == ABSENT) | may_stop & (unit_interval(stream.bits(1)) * count < _STOP)
    action = _choose(stream, nodes, node, walkers.curiosity)
    dice = Dice.of(graph.stream, pick(nodes.lucks, node) - below(stream.bits(4), count))
    state, _, done = crew.first_step(task, dice, walkers.state, action)
    after = Walkers(
        state, walkers.depth + 1, walkers.curiosity, done | (walkers.depth + 1 >= task.limit)
    )
    return select(stops, walkers, after), stops


def _choose(stream: Stream, nodes: rows.Nodes, node: jax.Array, curiosity: jax.Array) -> jax.Array:
    """The best action or any, by lots that favour those whose successors have few rows.

    A lot goes by signature, so copies of one action count once.
    """
    guides, signatures, trodden = (
        pick(x, node) for x in (nodes.guides, nodes.signatures, nodes.trodden)
    )
    is_legal, wanders = signatures != 0, unit_interval(stream.bits(2)) < curiosity
    guides = jnp.where(is_legal, guides, -jnp.inf)
    eligible = is_legal & (wanders[:, None] | ~(guides < guides.max(axis=1, keepdims=True)))
    lots = jnp.log(unit_interval(mix(signatures + stream.bits(3)[:, None]) | 256)) * (1 + trodden)
    return rows.best_columns(rows.as_ranks(jnp.where(eligible, lots, -jnp.inf)))


def _sample(task: Task, stream: Stream, states: State, owners: Stream, lucks: jax.Array) -> Rows:
    """Every action in each state, with a short rollout after it."""
    count, actions = len(lucks), task.shape.num_actions
    steps = min(
        _LEAF_STEPS, _LEAF_STEPS if task.shape.rollout_length is None else task.shape.rollout_length
    )
    wide = crew.for_workers(
        task, count * actions, depth=0, lookahead=steps + 1, rollout_length=steps
    )
    wide = wide._replace(limit=jnp.full_like(wide.limit, steps + 1))
    each = jax.tree.map(
        lambda leaf: jnp.repeat(leaf, actions, axis=-1), (states, Dice.of(stream, lucks))
    )
    action = jnp.tile(jnp.arange(actions, dtype=jnp.int32), count)
    state, reward, done = crew.first_step(wide, each[1], each[0], action)
    played = rollout.play_on(wide, each[1], state, jnp.ones_like(action), done)
    # Such a rollout may pass the horizon, where the model need not make sense.
    total = jnp.nan_to_num(rollout.total_value(wide, jnp.ones_like(action), played))
    spreads = (played.stop > 0) & (task.model.leaf_value is None) & (steps > 0)
    rates = jnp.where(spreads, total / rows.steps_worth(max(steps, 1), task.query.discount), 0)
    kinds = jnp.where(done, rows.ENDS, rows.GOES_ON).reshape(count, actions)
    if task.model.legal is not None:
        legal = action_sets.unpack(jax.vmap(task.model.legal, -1, -1)(states), actions).T
        kinds = jnp.where(legal, kinds, rows.ILLEGAL)
    outcomes = reward, crew.identify(wide, state), jnp.where(spreads, 0, total), rates
    outcomes = jax.tree.map(
        lambda x: jnp.where(kinds == rows.ILLEGAL, 0, x.reshape(count, actions)), outcomes
    )
    return Rows(owners, lucks, kinds.astype(jnp.int8), *outcomes)


def _added(task: Task, graph: Graph, new: Rows, known: jax.Array, first_twin: jax.Array) -> Graph:
    """With the new rows in place of the oldest. `known` are the nodes that their states had."""
    nodes, cursor, size, count = graph.nodes, graph.cursor, len(graph.rows.lucks), len(known)

    def written(old: jax.Array, fresh: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(old, fresh.astype(old.dtype), cursor, 0)

    discount = task.query.discount
    guides = new.rewards + (1 if discount is None else discount) * rows.beyond(
        new, task.limit - 1, discount
    )
    zeros, is_new = jnp.zeros_like(known), known == ABSENT
    node = jnp.where(is_new, cursor + first_twin, known)
    first, second = rows.slots(nodes.table, new.owners)
    half = (pick(nodes.table[0], first) > 0).astype(jnp.int32)
    slot = jnp.where(is_new, jnp.where(half > 0, second, first), nodes.table.shape[1])
    nodes = rows.Nodes(
        table=nodes.table.at[half, slot].max(node + 1, mode="drop"),
        counts=written(nodes.counts, zeros).at[node].add(1),
        lucks=written(nodes.lucks, zeros).at[node].max(new.lucks),
        guides=written(nodes.guides, guides),
        signatures=written(nodes.signatures, rows.signatures(new)),
        trodden=written(nodes.trodden, jnp.zeros_like(guides)),
    )
    return Graph(
        jax.tree.map(written, graph.rows, new), nodes, graph.stream, (cursor + count) % size
    )
