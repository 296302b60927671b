"""The graph search from start to end: grow and solve, optimise a sequence, and race."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.errors import JaxupoError
from jaxupo.problem.exporting import exportable
from jaxupo.search import batch, race
from jaxupo.search.budget import Share, Turn, on_the_clock, spend
from jaxupo.search.graph import arms, growth, solving, walking
from jaxupo.search.graph.rows import Graph, emptied, empty_graph
from jaxupo.search.graph.shape import GraphLane, GraphShape, graph_shape
from jaxupo.search.model import Model
from jaxupo.search.pooling import Pool, pooled
from jaxupo.search.sequences import edits
from jaxupo.search.sequences.optimising import optimise
from jaxupo.search.task import FIRST_STREAM, OTHER_MEMORY, Found, Query, Search, Task
from jaxupo.settings import Settings

# Of the budget. The race has the rest. More for these gives better policies, and more for the race
# a less noisy choice among them.
_GROWING, _OPTIMISING = 0.25, 0.3
_PARTS = 2  # of the growth. Solving between them steers the next, and takes time from it.
_WORTH_SOLVING = 0.6  # the share of the ring that a timed part must renew for that
_GROWTH, _RACE, _SCENARIOS, _SEQUENCES = range(FIRST_STREAM, FIRST_STREAM + 4)


@exportable("GraphMemory")
class GraphMemory(NamedTuple):
    """What a graph search leaves. Its fields are internal, and all zeros make an empty one."""

    graph: Graph
    pool: Pool


class _Growing(NamedTuple):
    """Each array has a first axis of lanes."""

    graph: Graph
    walkers: walking.Walkers
    solution: solving.Solution
    iterations: jax.Array


def _run(shape: GraphShape, settings: Settings, model: Model, query: Query) -> Found:
    memory, wanted = query.memory, ((shape.rows, shape.num_actions), (shape.steps,))
    if memory is not None and not (
        isinstance(memory, GraphMemory)
        and (memory.graph.rows.kinds.shape, memory.graph.sequence.shape) == wanted
    ):
        raise JaxupoError(OTHER_MEMORY)
    return batch.in_lanes(_search, shape, settings, model, query)


GRAPH = Search(graph_shape, _run)


def _search(task: Task[GraphShape]) -> Found:
    shape = task.shape
    grown, spent = batch.in_each(task, _begin), 0.0
    if shape.walkers:
        grown, spent = loops.repeat(_PARTS, functools.partial(_one_part, task), grown), _GROWING
    graph, finite, planned = grown.graph, grown.walkers.finite.all(axis=1), grown.iterations
    if shape.batch >= edits.LEAST_BATCH:
        init = functools.partial(edits.Edits.init, batch=shape.batch)
        first = jax.vmap(init)(graph.sequence, grown.solution.greedy_sequence)
        share = Share(edits.generation_size(shape.batch), _OPTIMISING, spent)
        best, all_finite, iterations = optimise(task, _SEQUENCES, first, share)
        graph, finite = graph._replace(sequence=best.elites[:, 0]), finite & all_finite
        planned, spent = planned + iterations, spent + _OPTIMISING
    entered, policies = batch.in_each(task, arms.entered, planned), (graph, grown.solution.policy)
    raced, iterations = race.run(
        task, _RACE, entered, spent, arms.returns, policies, arms.after_first_round
    )
    return batch.in_each(task, _conclude, graph, raced, finite, planned, iterations)


def _begin(lane: GraphLane) -> _Growing:
    shape, memory = lane.shape, lane.query.memory
    # A graph holds for any state, so all of it is kept.
    graph = on_the_clock(lane, empty_graph(shape, lane.dtype)) if memory is None else memory.graph
    stream = select(graph.rows.scenarios.any(), graph.stream, lane.query.stream.fold(_SCENARIOS))
    walkers, solution = walking.first_walkers(lane), solving.Solution.empty(graph)
    return _Growing(graph._replace(stream=stream), walkers, solution, jnp.int32(0))


def _one_part(task: Task[GraphShape], part: jax.Array, now: _Growing) -> _Growing:
    def grow(lane: GraphLane, turn: Turn, both: tuple[Graph, walking.Walkers]) -> Any:
        stream = lane.query.stream.fold(_GROWTH).fold(turn.number * _PARTS + part)
        return growth.grow(lane, stream, *both)

    shape, fraction = task.shape, _GROWING / _PARTS
    share = Share(shape.walkers * shape.num_actions, fraction, fraction * part)
    (graph, walkers), more = spend(task, batch.by_turn(task, grow), (now.graph, now.walkers), share)
    # Only against the clock does a solution cost samples.
    is_due: Any = task.settings.seconds is None or (
        (part == _PARTS - 1) | (more[0] >= _WORTH_SOLVING * shape.rows * shape.num_actions)
    )
    graph, solution = loops.cond(
        is_due, lambda: batch.in_each(task, solving.solve, graph), lambda: (graph, now.solution)
    )
    return _Growing(graph, walkers, solution, now.iterations + more)


def _conclude(
    lane: GraphLane,
    graph: Graph,
    raced: race.Race,
    finite: jax.Array,
    planned: jax.Array,
    iterations: jax.Array,
) -> Found:
    memory, finite = lane.query.memory, finite & raced.finite
    statistics = raced.statistics(lane.shape.num_actions)
    pool, candidates = pooled(lane, memory and memory.pool, statistics, iterations)
    fields: dict[str, Any] = {"iterations": planned + iterations}
    if lane.settings.memory:  # what rests on a NaN must not reach the next decision
        kept = select(finite, pool, jax.tree.map(jnp.zeros_like, pool))
        fields["memory"] = GraphMemory(emptied(graph, ~finite), kept)
    return Found(pool.statistics(), (candidates,), fields, finite)
