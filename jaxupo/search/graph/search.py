"""The graph search from start to end: grow and solve, optimise a sequence, and race."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import pick, select
from jaxupo.decision.result import Promise, Result, Standing
from jaxupo.optimisers import edits
from jaxupo.search import race
from jaxupo.search.graph import arms, growth, solving, trend, walking
from jaxupo.search.graph.probes import ABSENT, Graph, action_of, empty_graph, root_node
from jaxupo.search.graph.shape import GraphLane, GraphShape, graph_shape
from jaxupo.search.graph.trend import Trend
from jaxupo.search.interface import Search
from jaxupo.search.optimising import optimise
from jaxupo.search.pooling import Pool, pooled
from jaxupo.simulation import batch
from jaxupo.simulation.budget import Share, Turn, on_the_clock, spend
from jaxupo.simulation.task import FIRST_STREAM, Task

_PARTS = 2  # of the growth. Solving between them steers the next, and takes time from it.
_WORTH_SOLVING = 0.6  # the share of the ring that a timed part must renew for that
_GROWTH, _RACE, _SCENARIOS, _SEQUENCES, _COPIES = range(FIRST_STREAM, FIRST_STREAM + 5)


class _Kept(NamedTuple):
    """The payload of a memory. Only a timed search has a trend."""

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


def _nothing_kept(lane: GraphLane) -> _Kept:
    lately = None if lane.settings.seconds is None else Trend(*jnp.zeros(3, jnp.float32))
    return _Kept(empty_graph(lane.shape, lane.dtype), Pool.empty(lane), lately)


def _recalled(task: Task[GraphShape]) -> _Kept | None:
    """A graph holds for any state, so all of it is kept."""
    return None if task.query.memory is None else task.query.memory.payload


def _search(task: Task[GraphShape]) -> tuple[Result, _Kept]:
    shape, whole, kept = task.shape, task.limit, _recalled(task)
    lately = kept and kept.trend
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
    kept = _recalled(lane)
    graph = on_the_clock(lane, empty_graph(lane.shape, lane.dtype)) if kept is None else kept.graph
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
        is_due, lambda: batch.in_each(task, _solve, graph), lambda: (graph, now.solution)
    )
    return _Growing(graph, walkers, solution, now.iterations + more)


def _solve(lane: GraphLane, graph: Graph) -> tuple[Graph, solving.Solution]:
    further = lane.model.leaf_value and lane.query.steps_left - lane.limit
    return solving.solve(graph, solving.Horizon(lane.limit, further, lane.query.discount))


def _first_edits(lane: GraphLane, graph: Graph, solution: solving.Solution) -> edits.Edits:
    greedy = solving.greedy_sequence(graph, solution, root_node(lane, graph), lane.limit)
    return edits.Edits.init(graph.sequence, greedy, lane.shape.batch)


def _originals(lane: GraphLane, graph: Graph) -> jax.Array:
    return arms.originals(lane, lane.query.stream.fold(_COPIES), graph)


def _conclude(
    lane: GraphLane, policies: tuple[Graph, solving.Solution], done: _Done, whole: jax.Array
) -> tuple[Result, _Kept]:
    kept, graph, lately, promise = _recalled(lane), policies[0], None, None
    played = done.race.statistics(lane.shape.num_actions)
    statistics = jax.tree.map(lambda leaf: pick(leaf, done.originals), played)
    if lane.settings.seconds is not None:  # a fixed budget keeps loops of known lengths
        lately = trend.updated(
            lane, kept and kept.trend, graph, done.race, done.edited + done.raced
        )
        statistics = trend.extended(lane, statistics, whole)
        promise = _promise(lane, graph, done.race, lately, whole)
    pool, finalists = pooled(lane, statistics, done.raced)
    root, every = root_node(lane, graph), jnp.arange(len(finalists), dtype=jnp.int32)
    stays = (root != ABSENT) & (arms.after_root(lane, *policies, every) == root)
    result = Result(
        statistics=pool.statistics(),
        iterations=done.grown + done.edited + done.raced,
        finite=done.finite,
        standing=Standing(finalists, stays, promise, done.originals),
    )
    return result, _Kept(graph, pool, lately)


def _promise(
    lane: GraphLane, graph: Graph, raced: race.Race, lately: Trend, whole: jax.Array
) -> Promise:
    """The graph's own Q at the root. Where rewards fall off, that is mostly noise."""
    root, nodes = root_node(lane, graph), graph.nodes
    is_worth_heeding = (root != ABSENT) & (lately.fall <= 0) & (lane.limit == whole)
    return Promise(
        actions=action_of(nodes, root, jnp.arange(lane.shape.columns, dtype=jnp.int32)),
        q=pick(nodes.q, root),
        is_known=is_worth_heeding & (pick(nodes.signatures, root) != 0),
        leads=lately.lead > 0,
        reach=raced.within_reach(),
    )


GRAPH = Search(
    options=("iterations", "lookahead", "rollout_length", "seconds", "capacity", "memory"),
    supports={"listed": frozenset({"rollout_policy", "leaf_value", "prior"})},
    shape=graph_shape,
    init=functools.partial(batch.in_each_lane, _nothing_kept),
    run=functools.partial(batch.in_lanes, _search),
)
