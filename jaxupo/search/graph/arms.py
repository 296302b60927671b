"""The race's entrants: a root action, and a continuation to go on after it.

Two ways are plans. One takes the graph's best actions where it has the state, and random ones
elsewhere. The other takes the best sequence. The third continuation is random play. An entrant's number is
`continuation * A + action`, so there are E = 3 A.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import all_lanes
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets, batch
from jaxupo.search.graph import rows
from jaxupo.search.graph.rows import ABSENT, Graph
from jaxupo.search.graph.solving import best_action, root_node
from jaxupo.search.sequences import edits
from jaxupo.search.task import Scenario, Task

CONTINUATIONS = _ON_GRAPH, _ON_LINE, _AT_RANDOM = range(3)
_PATIENCE = 3  # steps outside the graph, after which a trajectory stops looking for it
_MATURE = 12_000  # iterations, after which the plans judge without a rival
_WORTHY = 1 / 3  # of the gain that choosing by random play promises
_SOUND = 0.5  # of its gain over random play: how far a graph's own value may be off


class _Trail(NamedTuple):
    """Where a trajectory is: its node or ABSENT, and the steps since it last met one."""

    node: jax.Array
    misses: jax.Array


def starters(task: Task, planned: jax.Array) -> jax.Array:
    """bool[E], after `planned` iterations went into the plans."""
    count = task.shape.num_actions
    legal = action_sets.unpack(batch.for_workers(task, 1).root_actions, count)[:, 0]
    has_rival = (planned < _MATURE) & (len(CONTINUATIONS) * count <= task.shape.batch)
    return jnp.tile(legal & (task.limit > 0), len(CONTINUATIONS)) & (
        has_rival | ~_plays_at_random(task)
    )


def judges(task: Task, graph: Graph, is_active: jax.Array, means: jax.Array) -> jax.Array:
    """bool[E]: either the plans or random play, going by their first mean returns.

    A poor plan favours whichever action happens to fit it, and random play favours none. Choosing
    by random play gains the best action's lead over the average one, and promises as much at every
    step. It judges if the plans gain far less than that, and the graph has misjudged its own value.
    """
    is_random = is_active & _plays_at_random(task)
    best = jnp.where(is_active, means, -jnp.inf).reshape(len(CONTINUATIONS), -1).max(axis=1)
    gains, lead = best - best[_AT_RANDOM], best[_AT_RANDOM] - means.mean(where=is_random)
    is_weak = gains.max() < _WORTHY * lead * rows.steps_worth(task.limit, task.query.discount)
    foreseen = rows.pick(graph.nodes.q, root_node(task, graph.rows, graph.nodes.table)).max()
    is_sound = jnp.abs(foreseen - best[_ON_GRAPH]) <= _SOUND * gains[_ON_GRAPH]
    return _plays_at_random(task) == (is_random.any() & is_weak & ~is_sound)


def _plays_at_random(task: Task) -> np.ndarray:
    return np.repeat(np.array(CONTINUATIONS) == _AT_RANDOM, task.shape.num_actions)


def returns(
    task: Task, graph: Graph, policy: jax.Array, scenario: Scenario, entrants: jax.Array
) -> jax.Array:
    """float[workers], with one entrant for each."""
    continuation, action = jnp.divmod(entrants, task.shape.num_actions)
    task = batch.for_workers(task, len(entrants))

    def act(stream: Stream, now: tuple[State, _Trail], depth: jax.Array) -> jax.Array:
        state, (node, _) = now
        usual = edits.ANY if task.model.policy is None else task.model.policy(stream, state)
        usual = jnp.where(continuation == _ON_LINE, edits.action_at(graph.sequence, depth), usual)
        later = jnp.where(node == ABSENT, usual, best_action(policy, node, task.limit - depth))
        return jnp.where(depth == 0, action, later)

    first = _Trail(
        jnp.full_like(continuation, ABSENT),
        _PATIENCE * (continuation != _ON_GRAPH).astype(jnp.int32),
    )
    trailed = batch.with_note(task, first, functools.partial(_follow, task, graph))
    return batch.returns(trailed, scenario, act)


def _follow(task: Task, graph: Graph, state: State, done: Any, trail: _Trail) -> _Trail:
    """Finding nodes costs more than most steps, so it ends once all have left the graph."""
    is_near, nowhere = trail.misses < _PATIENCE, jnp.full_like(trail.node, ABSENT)

    def find() -> jax.Array:
        found = rows.find(graph.rows, graph.nodes.table, batch.identify(task, state))
        return jnp.where(is_near, found, nowhere)

    node = loops.unless(lambda: all_lanes(~is_near), lambda: nowhere, find)
    misses = jnp.where(node == ABSENT, trail.misses + 1, 0)
    return _Trail(node, misses if done is None else jnp.where(done, _PATIENCE, misses))
