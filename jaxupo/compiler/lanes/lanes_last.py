"""A `vmap` that keeps the lanes last in every array, for functions of whole arrays.

JAX's own moves them to the front at a reshape, a broadcast or a gather. With the lanes last, a
gather at fixed places copies rows, and a sum adds rows, so both vectorise. That does not hold for
code that reads or writes its arrays at places that differ by lane, and `suits` refuses it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxupo.compiler.lanes import loops, meshes
from jaxupo.compiler.lanes.kernels import PLAIN_TYPES, computed_once
from jaxupo.compiler.rewriting.jaxprs import rewritten
from jaxupo.compiler.rewriting.origins import CALLS, ELEMENTWISE, Origin, Source

_FEW_ENTRIES = 2  # as a key has. The place of the lanes in such an array does not matter.
_MANY_COPIES = 8  # of a value in a broadcast. XLA would compute it anew for each.
_MOST_WRITTEN_OUT = 16  # rows of a reduction. More are added in a loop.
_COMBINE: dict[str, Callable[[Any, Any], jax.Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# These mean the same with a further last axis on every operand.
_UNCHANGED = ("concatenate", "rev", "split", "stack", "unstack")
# JAX's rules for these leave the lanes where they are.
_KEPT_BY_VMAP = ("bitcast_convert_type", "copy", "pad", "pvary", "slice", "stop_gradient")


class _Value(NamedTuple):
    """If it differs `by_lane`, the array has a last axis of lanes."""

    array: Any
    by_lane: bool


def suits(jaxpr: core.Jaxpr, consts: Sequence[Any]) -> bool:
    """Whether the lanes can stay last in all its larger arrays."""
    return all(_stays_last(*each) for each in _equations(jaxpr, consts))


def gains(jaxpr: core.Jaxpr, consts: Sequence[Any]) -> bool:
    """Whether it `suits`, and has work that would not vectorise with the lanes first."""
    return suits(jaxpr, consts) and any(
        _rule(equation, by_lane) in (_gather, _reduction) and math.prod(_shape(equation)) > 1
        for equation, by_lane in _equations(jaxpr, consts)
        if any(by_lane)
    )


def _equations(jaxpr: core.Jaxpr, consts: Sequence[Any]) -> list[tuple[core.JaxprEqn, list[bool]]]:
    """All, however deep, and for each operand whether it follows from the arguments."""
    found = []

    def note(equation: core.JaxprEqn, operands: Sequence[Origin]) -> None:
        found.append((equation, [origin.source == Source.ARGUMENT for origin in operands]))

    rewritten(jaxpr, note, consts)
    return found


def _stays_last(equation: core.JaxprEqn, by_lane: Sequence[bool]) -> bool:
    if equation.primitive.name in (*CALLS, *_KEPT_BY_VMAP) or _rule(equation, by_lane):
        return True
    types: list[Any] = [variable.aval for variable in equation.invars]
    are_few = (each.size <= _FEW_ENTRIES for each, own in zip(types, by_lane, strict=True) if own)
    return not list(core.jaxprs_in_params(equation.params)) and all(are_few)


def mapped(
    jaxpr: core.Jaxpr, lanes: int, inputs: Sequence[Any], by_lane: Sequence[bool]
) -> list[jax.Array]:
    """The results of a jaxpr that `suits`, each with a last axis of lanes.

    Args:
        inputs: Its constants and then its arguments. Those that differ `by_lane` have that axis.
    """
    values = list(map(_Value, inputs, by_lane))
    return [_in_all_lanes(each, lanes) for each in _evaluate(jaxpr, lanes, values)]


def _evaluate(called: Any, lanes: int, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr = getattr(called, "jaxpr", called)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    if len(inputs) < len(variables):
        inputs = [*(_Value(each, False) for each in called.consts), *inputs]
    known = dict(zip(variables, inputs, strict=True))

    def read(atom: Any) -> _Value:
        if isinstance(atom, core.Literal):
            return _Value(np.asarray(atom.val, getattr(atom.aval, "dtype", None)), False)
        return known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, lanes, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: core.JaxprEqn, lanes: int, operands: list[_Value]) -> list[_Value]:
    if equation.primitive.name in CALLS:
        called = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        return _evaluate(called, lanes, operands)
    arrays, by_lane = [each.array for each in operands], [each.by_lane for each in operands]
    bind = functools.partial(equation.primitive.bind, **equation.params)
    if not any(by_lane):
        results = bind(*arrays)
    elif rule := _rule(equation, by_lane):
        results = rule(equation, lanes, *operands)
    else:
        results = jax.vmap(bind, [-1 if own else None for own in by_lane], -1)(*arrays)
    results = results if equation.primitive.multiple_results else [results]
    return [_Value(each, any(by_lane)) for each in results]


def _rule(equation: core.JaxprEqn, by_lane: Sequence[bool]) -> Callable[..., Any] | None:
    """`rule(equation, lanes, *operands)`, or None if the equation is left to `jax.vmap`."""
    name, params = equation.primitive.name, equation.params
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(each.size for each in types):
        return None
    if name in ELEMENTWISE or name == "select_n":
        return _elementwise
    if name in _UNCHANGED:
        return _unchanged
    if name in (*_COMBINE, "reduce") and not any(by_lane[len(equation.outvars) :]):
        return _reduction
    if name == "gather" and not by_lane[1]:
        return None if params["dimension_numbers"].operand_batching_dims else _gather
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return _reshape
    return {"broadcast_in_dim": _broadcast, "tile": _tile, "transpose": _transpose}.get(name)


def _shape(equation: core.JaxprEqn) -> tuple[int, ...]:
    result: Any = equation.outvars[0].aval
    return result.shape


def _in_all_lanes(value: _Value, lanes: int, shape: Any = None, places: Any = None) -> jax.Array:
    """[*shape, L], with the value's own axes at these places. Both default to its own."""
    array, by_lane = value
    own = jnp.shape(array)[: jnp.ndim(array) - by_lane]
    shape, places = own if shape is None else shape, range(len(own)) if places is None else places
    if by_lane and math.prod(shape) >= _MANY_COPIES * max(math.prod(own), 1):
        array = _stored(array)
    return lax.broadcast_in_dim(array, (*shape, lanes), (*places, *[len(shape)] * by_lane))


def _stored(array: jax.Array) -> jax.Array:
    return computed_once(array) if array.dtype in PLAIN_TYPES else array


def _elementwise(equation: core.JaxprEqn, lanes: int, *operands: _Value) -> Any:
    arrays = (_in_all_lanes(each, lanes, _shape(equation)) for each in operands)
    return equation.primitive.bind(*arrays, **equation.params)


def _unchanged(equation: core.JaxprEqn, lanes: int, *operands: _Value) -> Any:
    return equation.primitive.bind(*(_in_all_lanes(x, lanes) for x in operands), **equation.params)


def _broadcast(equation: core.JaxprEqn, lanes: int, operand: _Value) -> jax.Array:
    return _in_all_lanes(operand, lanes, _shape(equation), equation.params["broadcast_dimensions"])


def _reshape(equation: core.JaxprEqn, lanes: int, operand: _Value) -> jax.Array:
    return lax.reshape(operand.array, (*_shape(equation), lanes))


def _tile(equation: core.JaxprEqn, lanes: int, operand: _Value) -> jax.Array:
    return jnp.tile(operand.array, (*equation.params["reps"], 1))


def _transpose(equation: core.JaxprEqn, lanes: int, operand: _Value) -> jax.Array:
    return lax.transpose(operand.array, (*equation.params["permutation"], len(_shape(equation))))


def _gather(equation: core.JaxprEqn, lanes: int, operand: _Value, indices: _Value) -> jax.Array:
    params, numbers = equation.params, equation.params["dimension_numbers"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(_shape(equation))))
    wider = {"dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], lanes)}
    return equation.primitive.bind(operand.array, indices.array, **params | wider)


def _reduction(equation: core.JaxprEqn, lanes: int, *operands: _Value) -> Any:
    """Row by row, in order. XLA would go through one lane at a time."""
    params, count, shape = equation.params, len(equation.outvars), (*_shape(equation), lanes)
    axes, size = params["axes" if "axes" in params else "dimensions"], math.prod(shape)
    rows = [
        jnp.moveaxis(_in_all_lanes(each, lanes), axes, range(len(axes))).reshape(-1, size)
        for each in operands[:count]
    ]

    def combine(totals: Sequence[jax.Array], row: Sequence[jax.Array]) -> list[jax.Array]:
        if equation.primitive.name in _COMBINE:
            return [_COMBINE[equation.primitive.name](*totals, *row)]
        return mapped(params["jaxpr"], size, meshes.varying([*totals, *row]), [True] * 2 * count)

    totals: Any
    if len(rows[0]) <= _MOST_WRITTEN_OUT:
        unstacked: list[Any] = list(zip(*map(jnp.unstack, rows), strict=True))
        totals = functools.reduce(combine, unstacked)
    else:
        totals = loops.fold_rows(combine, [x[0] for x in rows], [x[1:] for x in rows])
    if initial := [_in_all_lanes(each, size) for each in operands[count:]]:
        totals = combine(initial, totals)
    results = [each.reshape(shape) for each in totals]
    return results if equation.primitive.multiple_results else results[0]
