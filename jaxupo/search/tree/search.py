"""Tree search from one state: K independent trees, whose root statistics are merged."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.batching import map_lanes, over_lanes
from jaxupo.decision.statistics import merge, summarise
from jaxupo.search.tree import reuse, uct
from jaxupo.search.tree.root import Root
from jaxupo.search.tree.shape import TreeShape, tree_shape
from jaxupo.settings import Settings
from jaxupo.simulation.model import Model
from jaxupo.simulation.task import FIRST_STREAM, Found, Query, Search


def tree_search(root: type[Root]) -> Search:
    """UCT with this rule at the root."""
    return Search(tree_shape, functools.partial(_run, root))


def _run(
    root: type[Root], shape: TreeShape, settings: Settings, model: Model, query: Query
) -> Found:
    def grow(query: Query, shared: tuple[Settings, Model]) -> uct.Grown:
        return uct.grow(root, shape, *shared, query)

    def one_tree(index: Any, memory: Any) -> Found:
        own = query._replace(stream=query.stream.fold(index), memory=memory)
        if memory is not None:
            own = own._replace(memory=reuse.recall(shape, settings, model, own))
        grown = over_lanes(grow, own, (settings.as_arrays(), model))
        fields = {"iterations": grown.iterations, "tree": grown.tree, "memory": grown.memory}
        finite = True if grown.finite is None else grown.finite
        return Found(summarise(grown.samples, shape.num_actions), grown.auxiliary, fields, finite)

    if settings.trees == 1:
        return one_tree(FIRST_STREAM, query.memory)
    each = map_lanes(one_tree, FIRST_STREAM + jnp.arange(settings.trees), query.memory)
    fields = each.fields | {"iterations": each.fields["iterations"][0]}
    samples, auxiliary = each.statistics.samples, each.auxiliary
    if settings.seconds is not None:  # so that the many unused rows come last, and are skipped
        samples, auxiliary = jax.tree.map(lambda x: x.swapaxes(0, 1), (samples, auxiliary))
    statistics = merge(each.statistics._replace(samples=samples))
    return Found(statistics, jax.tree.map(jnp.ravel, auxiliary), fields, each.finite.all())
