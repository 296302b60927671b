"""Tree search from one state: K independent trees, whose root statistics are merged."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.batching import map_lanes, over_lanes
from jaxupo.decision.result import Bounds, Result, Standing
from jaxupo.decision.statistics import merge, summarise
from jaxupo.search.interface import Search
from jaxupo.search.tree import blind, reuse, uct
from jaxupo.search.tree.halving import HalvingRoot
from jaxupo.search.tree.root import Root
from jaxupo.search.tree.shape import TreeShape, TreeTask, tree_shape
from jaxupo.settings import Settings
from jaxupo.simulation.batch import Lane, in_each_lane
from jaxupo.simulation.model import Model
from jaxupo.simulation.task import FIRST_STREAM, Query, make_task

Built = TypeVar("Built")

_OPTIONS = (
    *("iterations", "trees", "transpositions", "lookahead", "rollout_length"),
    *("seconds", "memory", "capacity", "proofs"),
)


def tree_search(root: type[Root]) -> Search:
    """UCT with this rule at the root."""
    return Search(
        options=_OPTIONS,
        supports={
            "listed": frozenset({"guide", "rollout_policy", "leaf_value", "prior", "return_tree"})
        },
        shape=functools.partial(tree_shape, root is not HalvingRoot),
        init=functools.partial(_init, root),
        run=functools.partial(_run, root),
    )


def _init(
    root: type[Root], shape: TreeShape, settings: Settings, model: Model, query: Query
) -> reuse.Kept:
    kept = _in_lanes(uct.nothing_kept, root, shape, settings, model, query)
    if settings.trees == 1:
        return kept
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (settings.trees, *leaf.shape)), kept)


def _run(
    root: type[Root], shape: TreeShape, settings: Settings, model: Model, query: Query
) -> tuple[Result, reuse.Kept | None]:
    standing = None
    if shape.has_guide or (root is HalvingRoot and model.policy is not None):
        arguments = shape, settings, model, query._replace(memory=None)
        query = query._replace(incumbent=in_each_lane(Lane.policy_action, *arguments))
        standing = Standing(jnp.ones(shape.num_actions, bool), query.incumbent, None, shape.trust)

    if shape.blind_scenarios:
        best = functools.partial(blind.best_action, shape.blind_scenarios)
        action = in_each_lane(best, shape, settings, model, query._replace(memory=None))
        query = query._replace(blind=action)

    def one_tree(index: Any, kept: reuse.Kept | None) -> tuple[Result, reuse.Kept | None]:
        own = query._replace(stream=query.stream.fold(index))
        if query.memory is not None and kept is not None:
            kept = reuse.recall(shape, settings, model, query, kept)
            own = own._replace(memory=query.memory._replace(payload=kept))
        grown = _in_lanes(uct.grow, root, shape, settings, model, own)
        statistics = summarise(grown.samples, shape.num_actions)
        finite = True if grown.finite is None else grown.finite
        result = Result(statistics, grown.iterations, finite, grown.rounds)
        return result._replace(tree=grown.tree, bounds=grown.bounds), grown.kept

    earlier = None if query.memory is None else query.memory.payload
    if settings.trees == 1:
        result, kept = one_tree(FIRST_STREAM, earlier)
    else:
        each, kept = map_lanes(one_tree, FIRST_STREAM + jnp.arange(settings.trees), earlier)
        result = _merged(settings, each)
    return result._replace(standing=standing), kept


def _in_lanes(
    work: Callable[[type[Root], TreeTask], Built],
    root: type[Root],
    shape: TreeShape,
    settings: Settings,
    model: Model,
    query: Query,
) -> Built:
    def run(query: Query, shared: tuple[Settings, Model]) -> Built:
        return work(root, make_task(shape, *shared, query))

    return over_lanes(run, query, (settings.as_arrays(), model))


def _merged(settings: Settings, each: Result) -> Result:
    """From the results of K trees, which are stacked on a first axis."""
    samples, rounds = each.statistics.samples, each.rounds
    if settings.seconds is not None:  # so that the many unused rows come last, and are skipped
        samples, rounds = jax.tree.map(lambda x: x.swapaxes(0, 1), (samples, rounds))
    return each._replace(
        statistics=merge(each.statistics._replace(samples=samples)),
        iterations=each.iterations[0],
        finite=jnp.all(each.finite),
        rounds=jax.tree.map(jnp.ravel, rounds),
        bounds=each.bounds and Bounds(each.bounds.low.max(axis=0), each.bounds.high.min(axis=0)),
    )
