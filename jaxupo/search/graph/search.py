"""The graph search from start to end: grow and solve, optimise a sequence, and race."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import pick, select
from jaxupo.errors import JaxupoError
from jaxupo.optimisers import edits
from jaxupo.optimisers.optimising import optimise
from jaxupo.problem.exporting import exportable
from jaxupo.search import race
from jaxupo.search.graph import arms, choice, growth, solving, trend, walking
from jaxupo.search.graph.probes import Graph, emptied, empty_graph
from jaxupo.search.graph.shape import GraphLane, GraphShape, graph_shape
from jaxupo.search.graph.trend import Trend
from jaxupo.search.pooling import Pool, pooled
from jaxupo.settings import Settings
from jaxupo.simulation import batch
from jaxupo.simulation.budget import Share, Turn, on_the_clock, spend
from jaxupo.simulation.model import Model
from jaxupo.simulation.task import FIRST_STREAM, OTHER_MEMORY, Found, Query, Search, Task

_PARTS = 2  # of the growth. Solving between them steers the next, and takes time from it.
_WORTH_SOLVING = 0.6  # the share of the ring that a timed part must renew for that
_GROWTH, _RACE, _SCENARIOS, _SEQUENCES, _COPIES = range(FIRST_STREAM, FIRST_STREAM + 5)


@exportable("GraphMemory")
class GraphMemory(NamedTuple):
    """What a graph search leaves. Its fields are internal, and all zeros make an empty one."""

    graph: Graph
    pool: Pool
    trend: Trend | None


class _Growing(NamedTuple):
    """Each array has a first axis of lanes."""

    graph: Graph
    walkers: walking.Walkers
    solution: solving.Solution
    iterations: jax.Array


class _Done(NamedTuple):
    """A search's results. The last three are the iterations of its parts."""

    race: race.Race
    originals: jax.Array
    finite: jax.Array
    grown: jax.Array
    edited: jax.Array
    raced: jax.Array


def _run(shape: GraphShape, settings: Settings, model: Model, query: Query) -> Found:
    memory, wanted = query.memory, ((shape.probes, shape.columns), (shape.steps,))
    if memory is not None and not (
        isinstance(memory, GraphMemory)
        and (memory.graph.probes.kinds.shape, memory.graph.sequence.shape) == wanted
        and (memory.trend is not None) == (settings.seconds is not None)
    ):
        raise JaxupoError(OTHER_MEMORY)
    return batch.in_lanes(_search, shape, settings, model, query)


GRAPH = Search(graph_shape, _run)


def _search(task: Task[GraphShape]) -> Found:
    shape, whole, lately = task.shape, task.limit, task.query.memory and task.query.memory.trend
    task, (growing, optimising) = trend.shortened(task, lately), trend.shares(lately)
    grown, spent = batch.in_each(task, _begin), 0.0
    if shape.walkers:
        grown = loops.repeat(_PARTS, functools.partial(_one_part, task, growing), grown)
        spent = growing
    graph, finite, edited = grown.graph, grown.walkers.finite.all(axis=1), jnp.zeros_like(whole)
    if shape.batch >= edits.LEAST_BATCH:
        first = batch.in_each(task, _first_edits, graph, grown.solution)
        share = Share(edits.generation_size(shape.batch), optimising, spent)
        best, all_finite, edited = optimise(task, _SEQUENCES, first, share)
        graph, finite = graph._replace(sequence=best.elites[:, 0]), finite & all_finite
        spent += optimising
    originals, policies = batch.in_each(task, _originals, graph), (graph, grown.solution)
    entered = batch.in_each(task, arms.entered, originals)
    raced, more = race.run(task, _RACE, entered, spent, arms.returns, policies)
    done = _Done(raced, originals, finite & raced.finite, grown.iterations, edited, more)
    return batch.in_each(task, _conclude, policies, done, whole)


def _begin(lane: GraphLane) -> _Growing:
    shape, memory = lane.shape, lane.query.memory
    # A graph holds for any state, so all of it is kept.
    graph = on_the_clock(lane, empty_graph(shape, lane.dtype)) if memory is None else memory.graph
    stream = select(graph.probes.scenarios.any(), graph.stream, lane.query.stream.fold(_SCENARIOS))
    walkers, solution = walking.first_walkers(lane), solving.Solution.empty(graph)
    return _Growing(graph._replace(stream=stream), walkers, solution, jnp.int32(0))


def _one_part(task: Task[GraphShape], growing: Any, part: jax.Array, now: _Growing) -> _Growing:
    def grow(lane: GraphLane, turn: Turn, both: tuple[Graph, walking.Walkers]) -> Any:
        stream = lane.query.stream.fold(_GROWTH).fold(turn.number * _PARTS + part)
        return growth.grow(lane, stream, *both)

    shape, fraction = task.shape, growing / _PARTS
    share = Share(shape.pass_iterations, fraction, fraction * part)
    (graph, walkers), more = spend(task, batch.by_turn(task, grow), (now.graph, now.walkers), share)
    # Only against the clock does a solution cost samples.
    is_due: Any = task.settings.seconds is None or (
        (part == _PARTS - 1)
        | (more[0] >= _WORTH_SOLVING * shape.probes / shape.walkers * shape.pass_iterations)
    )
    graph, solution = loops.cond(
        is_due, lambda: batch.in_each(task, solving.solve, graph), lambda: (graph, now.solution)
    )
    return _Growing(graph, walkers, solution, now.iterations + more)


def _first_edits(lane: GraphLane, graph: Graph, solution: solving.Solution) -> edits.Edits:
    greedy = solving.greedy_sequence(lane, graph, solution)
    return edits.Edits.init(graph.sequence, greedy, lane.shape.batch)


def _originals(lane: GraphLane, graph: Graph) -> jax.Array:
    return arms.originals(lane, lane.query.stream.fold(_COPIES), graph)


def _conclude(
    lane: GraphLane, policies: tuple[Graph, solving.Solution], done: _Done, whole: jax.Array
) -> Found:
    memory, graph, lately = lane.query.memory, policies[0], None
    played = done.race.statistics(lane.shape.num_actions)
    statistics = jax.tree.map(lambda leaf: pick(leaf, done.originals), played)
    if lane.settings.seconds is not None:  # a fixed budget keeps loops of known lengths
        earlier = memory and memory.trend
        lately = trend.updated(lane, earlier, graph, done.race, done.edited + done.raced)
        statistics = trend.extended(lane, statistics, whole)
    pool, finalists = pooled(lane, memory and memory.pool, statistics, done.raced)
    finalists = choice.staying_if_all_tie(lane, policies, pool.statistics(), finalists)
    if lately is not None:
        promising = choice.as_the_graph_promises(
            lane,
            graph,
            pool.statistics(),
            finalists,
            lately.lead > 0,
            choice.within_reach(done.race),
        )
        # Where rewards fall off, the graph's Q is mostly noise.
        finalists = jnp.where((lately.fall <= 0) & (lane.limit == whole), promising, finalists)
    fields: dict[str, Any] = {"iterations": done.grown + done.edited + done.raced}
    if lane.settings.memory:  # what rests on a NaN must not reach the next decision
        kept = select(done.finite, (pool, lately), jax.tree.map(jnp.zeros_like, (pool, lately)))
        fields["memory"] = GraphMemory(emptied(graph, ~done.finite), *kept)
    # A copy may yet differ from its original in a rare case, and only the original was played.
    finalists = jnp.zeros_like(finalists).at[done.originals].max(finalists)
    return Found(pool.statistics(), (finalists,), fields, done.finite)
