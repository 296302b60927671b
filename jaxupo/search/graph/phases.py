"""The graph search from start to end. It hands the other modules one lane at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.batching import each_lane, over_lanes
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.errors import JaxupoError
from jaxupo.search import race
from jaxupo.search.budget import Share, Turn, spend
from jaxupo.search.graph import growth, solving, walking
from jaxupo.search.graph.rows import Graph, empty_graph
from jaxupo.search.graph.shape import graph_shape
from jaxupo.search.model import Model
from jaxupo.search.sequences import edits
from jaxupo.search.task import OTHER_MEMORY, Found, Query, Search, Shape, Task, make_task
from jaxupo.settings import Settings

_MOST_WALKERS = 16  # a vector's worth. With more, each would get less deep.
_MOST_OUTCOMES_A_PASS = 1024
_MOST_STEPS = 64  # with more left, the policy for this many is used
_GROWING, _VARYING = 0.25, 0.3  # of the budget. The race has the rest.
_PARTS = 2  # of the growth. Solving the graph between them q the next.
_WORTH_SOLVING = 0.6  # the share of the ring that a part must renew for that
_OUTCOMES_A_SECOND = 1.5e6  # that a timed search has room for: about those of one decision
_MOST_TIMED_OUTCOMES = 4_000_000
_GROWTH, _RACE, _DRAWS, _LINES = range(4)


class _Growing(NamedTuple):
    """Each array has a first axis of lanes, but for the clock's `began`."""

    graph: Graph
    walkers: walking.Walkers
    solution: solving.Solution
    iterations: jax.Array
    began: jax.Array


def recall(shape: Shape, model: Model, query: Query) -> Graph:
    """A graph holds for any state, so all of it is kept."""
    if not isinstance(query.memory, Graph) or query.memory.rows.kinds.shape[1:] != (
        shape.num_actions,
    ):
        raise JaxupoError(OTHER_MEMORY)
    return query.memory


def _run(shape: Shape, settings: Settings, model: Model, query: Query) -> Found:
    query = query._replace(stream=query.stream.fold(2))
    if query.memory is not None:
        recall(shape, model, query)
    statistics, fields = over_lanes(
        lambda query, shared: search(shape, *shared, query), query, (settings.as_arrays(), model)
    )
    return Found(statistics, (), fields)


GRAPH = Search(graph_shape, _run)


def search(shape: Shape, settings: Settings, model: Model, query: Query) -> Any:
    """Grow the graph and solve it, look for the best sequence, and race the root's actions."""
    task = make_task(shape, settings, model, query)
    graph, walkers, solution = _in_each(task, _begin)
    first = _Growing(graph, walkers, solution, jnp.zeros_like(task.limit), jnp.int32(-1))
    grown = loops.repeat(_PARTS, functools.partial(_one_part, task), first)
    graph, varied = _with_best_line(task, grown)

    def heat(task: Task, turn: Turn, *rest: Any) -> race.Race:
        return race.run_heat(task, task.query.stream.fold(_RACE).fold(turn.number), turn, *rest)

    spent = _GROWING + _VARYING
    share = Share(shape.batch, 1 - spent, spent, grown.began)
    heats = _by_turn(task, heat, graph, grown.solution.policy)
    planned = grown.iterations + varied
    field, raced, _ = spend(task, heats, _in_each(task, race.start, planned), share)
    found = jax.vmap(race.Race.statistics)(field), graph if settings.memory else None
    statistics, memory = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), found)
    return statistics, {"iterations": planned + raced, "memory": memory}


def _walker_count(shape: Shape) -> int:
    return min(max(_MOST_OUTCOMES_A_PASS // shape.num_actions, 1), _MOST_WALKERS)


def _begin(task: Task) -> tuple[Graph, walking.Walkers, solving.Solution]:
    shape, seconds, walkers = task.shape, task.settings.seconds or 0, _walker_count(task.shape)
    outcomes = task.settings.capacity or min(seconds * _OUTCOMES_A_SECOND, _MOST_TIMED_OUTCOMES)
    size = walkers * max(int(outcomes) // (walkers * shape.num_actions), _PARTS)
    steps = min(shape.lookahead, _MOST_STEPS)
    graph = task.query.memory or empty_graph(size, shape.num_actions, steps, task.dtype)
    if (len(graph.rows.scenarios), len(graph.sequence)) != (size, steps):
        raise JaxupoError(OTHER_MEMORY)
    stream = select(graph.rows.scenarios.any(), graph.stream, task.query.stream.fold(_DRAWS))
    return (
        graph._replace(stream=stream),
        walking.first_walkers(task, walkers),
        solving.Solution.empty(graph),
    )


def _one_part(task: Task, part: jax.Array, now: _Growing) -> _Growing:
    def grow(task: Task, turn: Turn, both: tuple[Graph, walking.Walkers]) -> Any:
        stream = task.query.stream.fold(_GROWTH).fold(turn.number * _PARTS + part)
        return growth.grow(task, stream, *both)

    cost, fraction = _walker_count(task.shape) * task.shape.num_actions, _GROWING / _PARTS
    share = Share(cost, fraction, fraction * part, now.began)
    (graph, walkers), more, began = spend(
        task, _by_turn(task, grow), (now.graph, now.walkers), share
    )
    # Only against the clock does a solution cost samples.
    is_due: Any = task.settings.seconds is None or (
        (part == _PARTS - 1) | (more[0] >= _WORTH_SOLVING * graph.rows.kinds[0].size)
    )
    graph, solution = loops.cond(
        is_due, lambda: _in_each(task, solving.solve, graph), lambda: (graph, now.solution)
    )
    return _Growing(graph, walkers, solution, now.iterations + more, began)


def _with_best_line(task: Task, grown: _Growing) -> tuple[Graph, jax.Array]:
    """The graph with a better sequence, and the iterations that this took."""

    def heat(task: Task, turn: Turn, finalists: jax.Array) -> jax.Array:
        return edits.run_heat(task, task.query.stream.fold(_LINES).fold(turn.number), finalists)

    share = Share(edits.WORKERS, _VARYING, _GROWING, grown.began)
    finalists = jax.vmap(edits.first_finalists)(
        grown.graph.sequence, grown.solution.greedy_sequence
    )
    finalists, iterations, _ = spend(task, _by_turn(task, heat), finalists, share)
    return grown.graph._replace(sequence=finalists[:, 0]), iterations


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
