"""A model's functions, traced once, and the form that each takes among many lanes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxupo.compiler.lanes import lanes_last, large, meshes
from jaxupo.compiler.lanes.batching import Tree
from jaxupo.compiler.lanes.kernels import fits_one_kernel, is_all_plain
from jaxupo.compiler.rewriting import drawing, keys
from jaxupo.compiler.rewriting.checkifying import has_checks, without_checks
from jaxupo.compiler.rewriting.dense import dense_form
from jaxupo.compiler.rewriting.explicit import form_for_lanes
from jaxupo.compiler.rewriting.jaxprs import rewritten, without_dead_code
from jaxupo.errors import JaxupoError
from jaxupo.problem.checks import is_traced
from jaxupo.problem.exporting import check_is_fixed
from jaxupo.problem.hashing import Stream

Rewrite = Callable[[core.Jaxpr], core.Jaxpr]


def hoist(function: Callable[..., Tree], *examples: Tree) -> jax.tree_util.Partial:
    """`function`, in a form that suits lanes, as a pytree of the tracers that it closes over.

    A batching rule sees only arguments, and a domain's parameters may be batched too.
    """
    return _hoist(function, examples, lambda jaxpr: jaxpr)


def hoist_random(function: Callable[..., Tree], *examples: Tree) -> jax.tree_util.Partial:
    """`hoist` of `function(key, ...)` as a function of a stream, whose draws are cheap."""

    def on(make_key: Callable[[Stream], jax.Array], rewrite: Rewrite) -> jax.tree_util.Partial:
        return _hoist(lambda stream, *rest: function(make_key(stream), *rest), examples, rewrite)

    try:
        return on(keys.cheap_key, drawing.without_loops)
    except (NotImplementedError, TypeError, ValueError, JaxupoError):
        # jax.random.poisson refuses all keys but threefry's. Any other fault comes up again here.
        pass
    return on(keys.threefry_key, drawing.without_threefry)


def _hoist(function: Callable[..., Tree], examples: Tree, rewrite: Rewrite) -> Any:
    examples = meshes.varying(examples)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    for constant in closed.consts:
        for size in np.shape(constant):
            check_is_fixed("The size of a model's parameter", size)
    if has_checks(closed):
        closed = jax.make_jaxpr(without_checks(function))(*examples)
    fixed = [None if is_traced(value) else value for value in closed.consts]
    jaxpr = rewrite(without_dead_code(closed.jaxpr))
    dense = rewritten(jaxpr, dense_form, closed.consts)
    call = _Hoisted(dense, jaxpr, fixed, jax.tree.structure(shapes))
    return jax.tree_util.Partial(call, [x if is_traced(x) else None for x in closed.consts])


@dataclasses.dataclass(frozen=True, eq=False)
class _Hoisted:
    """A traced function.

    Attributes:
        jaxpr: In its dense form.
        source: As it was traced.
        fixed: Its constants, with None for those that are traced.
        as_written, keeps_lanes_last: At most one is set, for a large model.
    """

    jaxpr: core.Jaxpr
    source: core.Jaxpr
    fixed: list[Any]
    structure: Any
    as_written: core.Jaxpr | None = None
    keeps_lanes_last: bool = False

    def __call__(self, traced: list[Any], *arguments: Tree) -> Tree:
        run: large.Flat = functools.partial(self._evaluate, self.jaxpr)
        if self.as_written is not None:
            as_written = functools.partial(self._evaluate, self.as_written)
            run = large.with_lanes_first(run, as_written, is_all_plain(self.jaxpr, 1))
        elif self.keeps_lanes_last:
            run = large.with_lanes_last(run, self._for_all)
        results = run(*jax.tree.leaves((traced, meshes.varying(arguments))))
        return jax.tree.unflatten(self.structure, results)

    def constants(self, traced: list[Any]) -> list[Any]:
        return [old if new is None else new for old, new in zip(self.fixed, traced, strict=True)]

    def _inputs(self, arrays: Sequence[Any], fixed: Sequence[Any]) -> list[Any]:
        """The traced constants and the arguments, with `fixed` for the other constants."""
        given = iter(arrays)
        pairs = zip(self.fixed, fixed, strict=True)
        return [*(next(given) if own is None else value for own, value in pairs), *given]

    def _evaluate(self, jaxpr: core.Jaxpr, *arrays: jax.Array) -> list[jax.Array]:
        inputs, count = self._inputs(arrays, self.fixed), len(self.fixed)
        return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])

    def _for_all(self, lanes: int, arrays: Sequence[Any], by_lane: Sequence[bool]) -> Any:
        flags = self._inputs(by_lane, [False] * len(self.fixed))
        return lanes_last.mapped(self.jaxpr, lanes, self._inputs(arrays, self.fixed), flags)


def gains_from_lanes_last(step: Any) -> bool:
    """For a large model's step from `hoist`."""
    return lanes_last.gains(step.func.jaxpr, step.func.constants(*step.args))


def suits_lanes_last(function: Any) -> bool:
    """For a function from `hoist`."""
    return lanes_last.suits(function.func.jaxpr, function.func.constants(*function.args))


def keeping_lanes_last(function: Any) -> Any:
    """A function from `hoist`, which `vmap` then maps with the lanes last, if it suits that."""
    call = dataclasses.replace(function.func, keeps_lanes_last=suits_lanes_last(function))
    return jax.tree_util.Partial(call, *function.args)


def running_as_written(function: Any, results: Tree = None) -> Any:
    """A function from `hoist`, which `vmap` then maps as it was written, with the lanes first.

    Args:
        results: A pytree like what it should return, if that is to have another structure.
    """
    call = function.func
    call = dataclasses.replace(
        call,
        as_written=rewritten(call.source, form_for_lanes, call.constants(*function.args)),
        structure=call.structure if results is None else jax.tree.structure(results),
    )
    return jax.tree_util.Partial(call, *function.args)


def _hoisted(function: Any) -> _Hoisted:
    return getattr(function, "single", function).func


def jaxpr_of(function: Any) -> core.Jaxpr:
    """One lane's program of a function from `hoist`, also once it is mapped over lanes."""
    return _hoisted(function).jaxpr


def keeps_lanes_last(function: Any) -> bool:
    """For a function from `hoist`, also once it is mapped over lanes."""
    return _hoisted(function).keeps_lanes_last


def joins_one_kernel(function: Any, lanes: int) -> bool:
    """Whether a function from `hoist` will be part of one kernel, among so many lanes."""
    call, is_wide = _hoisted(function), lanes >= large.MANY_LANES
    if is_wide and call.as_written is not None:
        return False
    return fits_one_kernel(call.jaxpr, 1 if is_wide and call.keeps_lanes_last else lanes)


def results_of(function: Any) -> Tree:
    """The types of what a function from `hoist` returns."""
    return jax.tree.unflatten(
        _hoisted(function).structure, [x.aval for x in jaxpr_of(function).outvars]
    )
