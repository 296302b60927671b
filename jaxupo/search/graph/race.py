"""The root's actions on equal luck, with play that follows the graph. The worst drop out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.kernels import computed_once, in_one_kernel
from jaxupo.decision.statistics import RootStatistics
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets, rollout
from jaxupo.search.budget import Turn
from jaxupo.search.graph import crew, rows
from jaxupo.search.graph.rows import ABSENT, Graph, pick
from jaxupo.search.graph.solving import best_action
from jaxupo.search.halving import FINALISTS
from jaxupo.search.model import Model
from jaxupo.search.task import Dice, Task

_SHRINKING = 0.75  # the share of the race after which only the finalists are left


class Guide(NamedTuple):
    """What the graph has taught.

    Attributes:
        policy: int16[H, R], each node's best action by steps left.
        line: int32, the action at each depth for states that are no nodes, or −1 for a random one.
    """

    graph: Graph
    policy: jax.Array
    line: jax.Array


class Race(NamedTuple):
    """Each is [A].

    Attributes:
        is_in: Whether the action is still in the field. All of those have had the same luck.
        totals, squares: Of its returns less `shift`, a scalar.
    """

    is_in: jax.Array
    visits: jax.Array
    totals: jax.Array
    squares: jax.Array
    shift: jax.Array

    def statistics(self) -> RootStatistics:
        count = jnp.maximum(self.visits, 1).astype(self.totals.dtype)
        offset = self.totals / count
        mean = jnp.where(self.visits > 0, self.shift + offset, 0)
        variance = jnp.maximum(self.squares - self.totals * offset, 0) / jnp.maximum(count - 1, 1)
        return RootStatistics(self.visits, mean[:, None], variance[:, None])


def start(task: Task) -> Race:
    count = task.shape.num_actions
    legal = action_sets.unpack(crew.for_workers(task, 1).root_actions, count)[:, 0]
    zeros = jnp.zeros(count, task.dtype)
    return Race(legal & (task.limit > 0), jnp.zeros(count, jnp.int32), zeros, zeros, zeros[0])


def run_heat(task: Task, stream: Stream, guide: Guide, turn: Turn, race: Race) -> Race:
    """As many trajectories for each action in the field as the workers can share equally."""
    is_in, workers = _field(race, turn), task.shape.workers
    size, places = jnp.maximum(is_in.sum(dtype=jnp.int32), 1), jnp.arange(workers, dtype=jnp.int32)
    actions = pick(jnp.argsort(~is_in).astype(jnp.int32), places % size)
    dice = Dice.of(stream, places // size)
    first, later = in_one_kernel(
        lambda: _rewards(crew.for_workers(task, workers), guide, dice, actions)
    )
    returns = first + later
    shift = jnp.where(race.visits.any(), race.shift, jnp.where(is_in.any(), returns[0], 0))
    owners = jnp.where((places < workers // size * size) & is_in.any(), actions, len(is_in))
    return Race(
        is_in=is_in,
        visits=race.visits + is_in * (workers // size),
        totals=race.totals.at[owners].add(returns - shift, mode="drop"),
        squares=race.squares.at[owners].add((returns - shift) ** 2, mode="drop"),
        shift=shift,
    )


def _field(race: Race, turn: Turn) -> jax.Array:
    """It shrinks geometrically. Copies of an action queue behind all that are distinct."""
    keys = jnp.where(race.is_in, -jnp.nan_to_num(race.totals), jnp.inf)
    order = jnp.argsort(keys)
    is_copy = jnp.append(False, keys[order][1:] == keys[order][:-1])
    queue = order[jnp.argsort(2 * ~race.is_in[order] + is_copy)]
    entered = jnp.maximum((race.visits > 0).sum(), FINALISTS)
    spent = jnp.minimum(turn.number / jnp.maximum(_SHRINKING * turn.budget, 1), 1)
    size = jnp.round(entered * (FINALISTS / entered) ** spent)
    return race.is_in & ((jnp.argsort(queue) < size) | (turn.number == 0))


def _rewards(
    task: Task, guide: Guide, dice: Dice, actions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The first reward and the discounted rest, each float[workers].

    They stay apart since XLA may share a kernel's lone result among cores, and then fails.
    """
    state, reward, done = crew.first_step(task, dice, task.query.state, actions)
    task, length = task._replace(model=_following(task, guide)), jnp.ones_like(actions)
    played = rollout.play_on(task, dice, (state, length), length, done)
    later = rollout.total_value(task, length, played)
    discount = 1 if task.query.discount is None else task.query.discount.astype(task.dtype)
    return reward, discount * later


def _following(task: Task, guide: Guide) -> Model:
    """The model on pairs of a state and its depth, with the graph's policy for its rollouts."""
    model, graph = task.model, guide.graph
    legal, leaf_value = model.legal, model.leaf_value

    def step(stream: Stream, now: tuple[State, jax.Array], action: jax.Array) -> Any:
        state, reward, done = model.step(stream, now[0], action)
        return (state, now[1] + 1), reward, done

    def act(stream: Stream, now: tuple[State, jax.Array]) -> jax.Array:
        state, depth = now
        node = rows.find(graph.rows, graph.nodes.table, crew.identify(task, state))
        usual = pick(guide.line, depth) if model.policy is None else model.policy(stream, state)
        best = best_action(guide.policy, node, task.limit - depth)
        return computed_once(jnp.where(node == ABSENT, usual, best))

    return model._replace(
        step=step,
        legal=legal and (lambda now: legal(now[0])),
        policy=act,
        leaf_value=leaf_value and (lambda now, steps_left: leaf_value(now[0], steps_left)),
    )
