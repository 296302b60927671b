"""Compiling the two programs of training for all devices, or finding them in the cache."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxupo.compiler.rewriting.jaxprs import usual_promotion
from jaxupo.evaluation.caching import open_cache, say_compiling
from jaxupo.host.devices import compiler_options
from jaxupo.host.executables import Executable, uniquely_named
from jaxupo.learning import updating
from jaxupo.learning.collecting import AXIS, Collector, Manner
from jaxupo.learning.heads import head_of
from jaxupo.learning.updating import Pace
from jaxupo.learning.weights import Weights

POOL = 512  # states to restart from, between two draws from the archive
ANY_MANNER = Manner(np.zeros(2, np.uint32), np.int32(0), np.True_, np.False_, *np.zeros(2, "f4"))

_SHARED, _BY_LANE, _BY_STEP = PartitionSpec(), PartitionSpec(AXIS), PartitionSpec(None, AXIS)


class Programs(NamedTuple):
    """`Collector.collect` and `updating.update`, with the lanes split among the devices."""

    collect: Callable[..., Any]
    update: Callable[..., Any]


def programs_for(
    collector: Collector, weights: Weights, devices: Sequence[Any], uses_cache: bool
) -> Programs:
    build = functools.partial(_compiled, collector, weights, devices)
    cache = open_cache(collector.domain, (), weights, devices) if uses_cache else None
    return cache.get_or_build(build, "learning", collector.sizes) if cache else build()


def _compiled(collector: Collector, weights: Weights, devices: Sequence[Any]) -> Programs:
    say_compiling("the learner", collector.domain)
    mesh, domain, sizes = Mesh(np.array(devices), (AXIS,)), collector.domain, collector.sizes

    def compiled(function: Any, given: Any, results: Any, *examples: Any) -> Any:
        named = uniquely_named(function)
        mapped = jax.shard_map(named, mesh=mesh, in_specs=given, out_specs=results, check_vma=False)
        ins, outs = jax.tree.map(functools.partial(NamedSharding, mesh), (given, results))
        with usual_promotion():
            lowered = jax.jit(mapped, in_shardings=ins, out_shardings=outs).lower(*examples)
        return lowered.compile(compiler_options(devices))

    lanes, pool = map(collector.blank_places, (sizes.lanes * len(devices), POOL))
    collect = compiled(
        collector.collect,
        (_SHARED, _BY_LANE, _SHARED, _SHARED),
        (_BY_LANE, _BY_LANE, _BY_STEP),
        *(weights, lanes, pool, ANY_MANNER),
    )
    moments = jax.eval_shape(updating.first_moments, weights)
    update = compiled(
        functools.partial(updating.update, head_of(domain), sizes, domain.player is not None),
        (_SHARED, _SHARED, _BY_LANE, _BY_STEP, _SHARED),
        _SHARED,
        *(weights, moments, *collect.out_info[1:], Pace(*np.zeros(4, np.float32))),
    )
    return Programs(Executable(collect, devices), Executable(update, devices))
