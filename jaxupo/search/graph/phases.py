"""The graph search from start to end. It hands the other modules one lane at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler import loops
from jaxupo.compiler.lanes import each_lane
from jaxupo.compiler.lanewise import select
from jaxupo.errors import JaxupoError
from jaxupo.search.budget import Share, Turn, spend
from jaxupo.search.carrying import OTHER_MEMORY
from jaxupo.search.graph import growth, race, solving
from jaxupo.search.graph.rows import Graph, empty_graph
from jaxupo.search.model import Model
from jaxupo.search.task import Found, Query, Shape, Task
from jaxupo.settings import Settings

WORKERS = 512
_MOST_WALKERS = 128
_GROWING = 0.5  # of the budget
_PARTS = 2  # of the growth. The graph is solved after each, which guides the next.
_OUTCOMES_A_SECOND = 2e6  # that a timed search has room for: about those of one decision
_MOST_TIMED_OUTCOMES = 4_000_000
_GROWTH, _RACE, _DRAWS = range(3)


class _Growing(NamedTuple):
    """Each array has a first axis of lanes, but for the clock's `began`."""

    graph: Graph
    walkers: growth.Walkers
    policy: jax.Array
    iterations: jax.Array
    began: jax.Array


def recall(shape: Shape, model: Model, query: Query) -> Graph:
    """A graph holds for any state, so all of it is kept."""
    if not isinstance(query.memory, Graph) or query.memory.rows.kinds.shape[1:] != (
        shape.num_actions,
    ):
        raise JaxupoError(OTHER_MEMORY)
    return query.memory


def search(shape: Shape, settings: Settings, model: Model, query: Query) -> Found:
    """Grow the graph and solve it, in parts, and then race the root's actions."""
    task = Task.of(shape, settings, model, query)
    graph, walkers, policy = _in_each(task, _begin)
    first = _Growing(graph, walkers, policy, jnp.zeros_like(task.limit), jnp.int32(-1))
    graph, _, policy, grown, began = loops.repeat(_PARTS, functools.partial(_one_part, task), first)
    guide = race.Guide(graph, policy, _in_each(task, solving.main_line, graph, policy))

    def heat(task: Task, turn: Turn, field: race.Race, guide: race.Guide) -> race.Race:
        return race.run_heat(
            task, task.query.stream.fold(_RACE).fold(turn.number), guide, turn, field
        )

    share = Share(shape.workers, 1 - _GROWING, 1, began)
    field, raced, _ = spend(task, _by_turn(task, heat, guide), _in_each(task, race.start), share)
    found = jax.vmap(race.Race.statistics)(field), graph if shape.remembers else None
    statistics, memory = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), found)
    return Found(None, None, (), grown + raced, None, memory, statistics)


def _walker_count(shape: Shape) -> int:
    return min(shape.workers // shape.num_actions, _MOST_WALKERS)


def _begin(task: Task) -> tuple[Graph, growth.Walkers, jax.Array]:
    shape, seconds, walkers = task.shape, task.settings.seconds or 0, _walker_count(task.shape)
    outcomes = task.settings.capacity or min(seconds * _OUTCOMES_A_SECOND, _MOST_TIMED_OUTCOMES)
    size = walkers * max(int(outcomes) // (walkers * shape.num_actions), _PARTS)
    graph = task.query.memory or empty_graph(size, shape.num_actions, task.dtype)
    if len(graph.rows.lucks) != size:
        raise JaxupoError(OTHER_MEMORY)
    stream = select(graph.rows.lucks.any(), graph.stream, task.query.stream.fold(_DRAWS))
    return (
        graph._replace(stream=stream),
        growth.first_walkers(task, walkers),
        solving.no_policy(task, graph),
    )


def _one_part(task: Task, part: jax.Array, now: _Growing) -> _Growing:
    def grow(task: Task, turn: Turn, both: tuple[Graph, growth.Walkers]) -> Any:
        return growth.grow(
            task, task.query.stream.fold(_GROWTH).fold(turn.number * _PARTS + part), *both
        )

    cost, fraction = _walker_count(task.shape) * task.shape.num_actions, _GROWING / _PARTS
    share = Share(cost, fraction, fraction * (part + 1), now.began)
    (graph, walkers), more, began = spend(
        task, _by_turn(task, grow), (now.graph, now.walkers), share
    )
    graph, policy = _in_each(task, solving.solve, graph)
    return _Growing(graph, walkers, policy, now.iterations + more, began)


def _in_each(task: Task, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(one lane's task, *arguments)`, where arguments and results have lanes first."""

    def one_lane(model: Model, own: Any, *arguments: Any) -> Any:
        return function(
            task._replace(model=model, query=own[0], limit=own[1], root_legal=own[2]), *arguments
        )

    own = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, -1, 0), (task.query, task.limit, task.root_legal)
    )
    return each_lane(one_lane, task.model, own, *arguments)


def _by_turn(task: Task, function: Callable[..., Any], *fixed: Any) -> Callable[[Turn, Any], Any]:
    """`function(task, turn, carry, *fixed)` in each lane that has budget left."""

    def one_turn(turn: Turn, carry: Any) -> Any:
        def one_lane(task: Task, budget: jax.Array, carry: Any, *fixed: Any) -> Any:
            after = function(task, Turn(turn.number, budget), carry, *fixed)
            return after if turn.is_own is None else select(turn.number < budget, after, carry)

        return _in_each(
            task, one_lane, jnp.broadcast_to(turn.budget, task.limit.shape), carry, *fixed
        )

    return one_turn
