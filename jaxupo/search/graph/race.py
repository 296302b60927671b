"""The root's actions on equal luck. The worst drop out.

Each action enters twice, so there are E = 2 A entrants. The first go on with the graph's best
actions where it has the state, and at random elsewhere. The others go on with the best line.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler import loops
from jaxupo.compiler.lanewise import all_lanes
from jaxupo.decision.statistics import RootStatistics
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets
from jaxupo.search.budget import Turn
from jaxupo.search.graph import crew, lines, rows
from jaxupo.search.graph.rows import ABSENT, Graph, pick
from jaxupo.search.graph.solving import best_action
from jaxupo.search.halving import FINALISTS
from jaxupo.search.task import Dice, Shape, Task

_PATIENCE = 3  # steps outside the graph, after which a trajectory stops looking for it
_SHRINKING = 0.75  # the share of the race after which only the finalists are left


class _Trail(NamedTuple):
    """Where a trajectory is: its node or ABSENT, and the steps since it last met one."""

    node: jax.Array
    misses: jax.Array


class Race(NamedTuple):
    """Each is [E].

    Attributes:
        is_in: Whether the entrant is still in the field. All of those have had the same luck.
        totals, squares: Of its returns less `shift`, a scalar.
        drift: How far the field's mean has moved since it dropped out: the luck that it missed.
    """

    is_in: jax.Array
    visits: jax.Array
    totals: jax.Array
    squares: jax.Array
    drift: jax.Array
    shift: jax.Array

    @property
    def offsets(self) -> jax.Array:
        return self.totals / jnp.maximum(self.visits, 1).astype(self.totals.dtype)

    def statistics(self) -> RootStatistics:
        """Each action's are those of its entrant that lasted longer, or else earned more."""
        mean = jnp.where(self.visits > 0, self.shift + self.offsets + self.drift, 0)
        freedom = jnp.maximum(self.visits - 1, 1).astype(mean.dtype)
        variance = jnp.maximum(self.squares - self.totals * self.offsets, 0) / freedom
        (one, other), (q, other_q) = self.visits.reshape(2, -1), mean.reshape(2, -1)
        is_other = (other > one) | (other == one) & ((other_q > q) | jnp.isnan(other_q))
        better = jnp.arange(len(one)) + len(one) * is_other
        both = RootStatistics(self.visits, mean[:, None], variance[:, None])
        return jax.tree.map(lambda leaf: pick(leaf, better), both)


def start(task: Task) -> Race:
    count = task.shape.num_actions
    legal = action_sets.unpack(crew.for_workers(task, 1).root_actions, count)[:, 0]
    is_in, zeros = jnp.tile(legal, 2) & (task.limit > 0), jnp.zeros(2 * count, task.dtype)
    return Race(is_in, zeros.astype(jnp.int32), zeros, zeros, zeros, zeros[0])


def worker_count(shape: Shape) -> int:
    return max(shape.workers, 2 * shape.num_actions)


def run_heat(
    task: Task, stream: Stream, turn: Turn, race: Race, graph: Graph, policy: jax.Array
) -> Race:
    """As many trajectories for each entrant in the field as the workers can share equally."""
    is_in, workers = _field(race, turn), worker_count(task.shape)
    size, places = jnp.maximum(is_in.sum(dtype=jnp.int32), 1), jnp.arange(workers, dtype=jnp.int32)
    entrants = pick(jnp.argsort(~is_in).astype(jnp.int32), places % size)
    returns = _returns(task, graph, policy, Dice.of(stream, places // size), entrants)
    shift = jnp.where(race.visits.any(), race.shift, jnp.where(is_in.any(), returns[0], 0))
    owners = jnp.where((places < workers // size * size) & is_in.any(), entrants, len(is_in))
    after = race._replace(
        is_in=is_in,
        visits=race.visits + is_in * (workers // size),
        totals=race.totals.at[owners].add(returns - shift, mode="drop"),
        squares=race.squares.at[owners].add((returns - shift) ** 2, mode="drop"),
        shift=shift,
    )
    moved = (after.offsets - race.offsets).sum(where=is_in) / size.astype(task.dtype)
    return after._replace(drift=jnp.where(is_in, 0, race.drift + moved))


def _field(race: Race, turn: Turn) -> jax.Array:
    """It shrinks geometrically. Copies of an entrant queue behind all that are distinct."""
    keys = jnp.where(race.is_in, -jnp.nan_to_num(race.totals), jnp.inf)
    order = jnp.argsort(keys)
    is_copy = jnp.append(False, keys[order][1:] == keys[order][:-1])
    queue = order[jnp.argsort(2 * ~race.is_in[order] + is_copy)]
    entered = jnp.maximum((race.visits > 0).sum(), FINALISTS)
    spent = jnp.minimum(turn.number / jnp.maximum(_SHRINKING * turn.budget, 1), 1)
    size = jnp.round(entered * (FINALISTS / entered) ** spent)
    return race.is_in & ((jnp.argsort(queue) < size) | (turn.number == 0))


def _returns(
    task: Task, graph: Graph, policy: jax.Array, dice: Dice, entrants: jax.Array
) -> jax.Array:
    task, count = crew.for_workers(task, len(entrants)), task.shape.num_actions
    on_line = entrants >= count

    def act(stream: Stream, now: tuple[State, _Trail], depth: jax.Array) -> jax.Array:
        state, (node, _) = now
        usual = lines.ANY if task.model.policy is None else task.model.policy(stream, state)
        usual = jnp.where(on_line, lines.action_at(graph.line, depth), usual)
        later = jnp.where(node == ABSENT, usual, best_action(policy, node, task.limit - depth))
        return jnp.where(depth == 0, jnp.where(on_line, entrants - count, entrants), later)

    first = _Trail(jnp.full_like(entrants, ABSENT), _PATIENCE * on_line.astype(jnp.int32))
    trailed = crew.with_note(task, first, functools.partial(_follow, task, graph))
    return crew.returns(trailed, dice, act)


def _follow(task: Task, graph: Graph, state: State, done: Any, trail: _Trail) -> _Trail:
    """Finding nodes costs more than most steps, so it ends once all have left the graph."""
    is_near, nowhere = trail.misses < _PATIENCE, jnp.full_like(trail.node, ABSENT)

    def find() -> jax.Array:
        found = rows.find(graph.rows, graph.nodes.table, crew.identify(task, state))
        return jnp.where(is_near, found, nowhere)

    node = loops.unless(lambda: all_lanes(~is_near), lambda: nowhere, find)
    misses = jnp.where(node == ABSENT, trail.misses + 1, 0)
    return _Trail(node, misses if done is None else jnp.where(done, _PATIENCE, misses))
