"""Adding rows where the walkers stop. On a CPU it is one kernel, so it has no scatters."""

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import put
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets, batch, rollout
from jaxupo.search.graph import rows, walking
from jaxupo.search.graph.rows import ABSENT, Graph, Rows, pick
from jaxupo.search.graph.walking import Walkers
from jaxupo.search.task import Scenario, Task

_LEAF_STEPS = 4


def grow(task: Task, stream: Stream, graph: Graph, walkers: Walkers) -> tuple[Graph, Walkers]:
    """Each walker goes on for a few steps, and adds a row for the state where it stops."""
    count, nodes = len(walkers.depth), graph.nodes
    walking_task, streams = (
        batch.for_workers(task, count),
        stream.fold(jnp.arange(count, dtype=jnp.int32)),
    )
    walkers = walking.walk(walking_task, streams, graph, walkers)
    owners = batch.identify(walking_task, walkers.state)
    known = computed_once(rows.find(graph.rows, nodes.table, owners))
    # Never true. With the write waiting for the read, XLA need not copy the ring's owners.
    owners = Stream(*(jnp.where(known < ABSENT, 0, word) for word in owners))
    counts, scenarios = (
        jnp.where(known == ABSENT, 0, pick(x, known)) for x in (nodes.counts, nodes.scenarios)
    )

    is_twin = (owners.low[:, None] == owners.low) & (owners.high[:, None] == owners.high)
    first_twin = jnp.where(is_twin, jnp.arange(count, dtype=jnp.int32), count).min(axis=1)
    node = jnp.where(known == ABSENT, graph.cursor + first_twin, known)
    twins, rank = is_twin.sum(1, jnp.int32), jnp.tril(is_twin).sum(1, jnp.int32)
    nodes = nodes._replace(
        table=rows.entered(nodes.table, owners, node, known == ABSENT),
        counts=put(nodes.counts, node, counts + twins),
        scenarios=put(nodes.scenarios, node, scenarios + twins),
    )
    new = _sample(task, graph.stream, walkers.state, owners, scenarios + rank)
    return _added(task, graph._replace(nodes=nodes), new), walking.regroup(streams, walkers, counts)


def _sample(
    task: Task, stream: Stream, states: State, owners: Stream, scenarios: jax.Array
) -> Rows:
    """Every action in each state, with a short rollout after it."""
    count, actions = len(scenarios), task.shape.num_actions
    steps = min(
        _LEAF_STEPS,
        _LEAF_STEPS if task.settings.rollout_length is None else task.settings.rollout_length,
    )
    wide = batch.for_workers(task, count * actions)
    wide = wide._replace(limit=jnp.full_like(wide.limit, steps + 1))
    each = jax.tree.map(
        lambda leaf: jnp.repeat(leaf, actions, axis=-1), (states, Scenario.of(stream, scenarios))
    )
    action = jnp.tile(jnp.arange(actions, dtype=jnp.int32), count)
    state, reward, done = batch.first_step(wide, each[1], each[0], action)
    played = rollout.play_on(
        batch.simulator(wide, steps, steps), each[1], state, jnp.ones_like(action), done
    )
    # Such a rollout may pass the horizon, where the model need not make sense.
    total = jnp.nan_to_num(
        rollout.total_value(batch.simulator(wide, steps, steps), jnp.ones_like(action), played)
    )
    spreads = (played.stop > 0) & (task.model.leaf_value is None) & (steps > 0)
    slopes = jnp.where(spreads, total / rows.steps_worth(max(steps, 1), task.query.discount), 0)
    kinds = jnp.where(done, rows.ENDS, rows.GOES_ON).reshape(count, actions)
    if task.model.legal is not None:
        legal = action_sets.unpack(jax.vmap(task.model.legal, -1, -1)(states), actions).T
        kinds = jnp.where(legal, kinds, rows.ILLEGAL)
    outcomes = reward, batch.identify(wide, state), jnp.where(spreads, 0, total), slopes
    outcomes = jax.tree.map(
        lambda x: jnp.where(kinds == rows.ILLEGAL, 0, x.reshape(count, actions)), outcomes
    )
    return Rows(owners, scenarios, kinds.astype(jnp.int8), *outcomes)


def _added(task: Task, graph: Graph, new: Rows) -> Graph:
    """With the new rows in place of the oldest."""

    def written(old: jax.Array, fresh: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(old, fresh.astype(old.dtype), graph.cursor, 0)

    discount = task.query.discount
    later = rows.beyond(new, task.limit - 1, discount)
    q = new.rewards + (later if discount is None else discount * later)
    nodes = graph.nodes._replace(
        q=written(graph.nodes.q, q),
        signatures=written(graph.nodes.signatures, rows.signatures(new)),
    )
    cursor = (graph.cursor + len(new.scenarios)) % len(graph.rows.scenarios)
    return graph._replace(rows=jax.tree.map(written, graph.rows, new), nodes=nodes, cursor=cursor)
