"""Ground terms as JAX operations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.adapters.rddl import distributions, operators, values
from jaxupo.adapters.rddl.distributions import Draws
from jaxupo.adapters.rddl.terms import Term, operand_kind
from jaxupo.adapters.rddl.values import Value, either
from jaxupo.problem.noise import Noise

_GROWING = ("+", "-", "*", "neg", "abs", "pow", "sum", "prod")
_INDISTINCT = 1e-5  # relative: floats this close do not show which of two ints is larger


class Computer(NamedTuple):
    """Computes terms.

    Attributes:
        read: `read(fluent, flat indices) -> Value`
    """

    read: Callable[[str, np.ndarray], Value]
    noise: Noise

    def compute(self, term: Term) -> Value:
        if term.op == "const":
            return values.of_constant(term.data, term.kind)
        if term.op == "read":
            return self.read(*term.data)
        args = [self.compute(arg) for arg in term.args]
        if term.op == "take":
            return take(args[0], term.data)
        if term.op == "index":
            index = args[1].exact()
            found = args[0].map(lambda table: table[index.data])
            return found._replace(lost=either(found.lost, index.lost))
        if term.op in operators.ELEMENTWISE:
            kind = operand_kind(term.op, term.args)
            return _elementwise(term, kind, args)
        if term.op in operators.AGGREGATIONS:
            return _aggregation(term, args[0])
        return self._from_reals(term, args)

    def _from_reals(self, term: Term, args: list[Value]) -> Value:
        """A distribution or a matrix function."""
        reals, lost = [arg.real() for arg in args], [arg.lost for arg in args]
        if term.op in distributions.SCALARS:
            draws = Draws(self.noise, term.data + np.arange(term.size, dtype=np.uint32))
            data = distributions.SCALARS[term.op](draws, *reals)
        else:
            data = self._joint(term, reals).ravel()
            lost = [jnp.broadcast_to(each.any(), term.size) for each in lost if each is not None]
        return Value(data, lost=either(*lost)).as_kind(term.kind)

    def _joint(self, term: Term, reals: list[jax.Array]) -> jax.Array:
        if term.op in operators.MATRIX_FUNCTIONS:
            matrices = reals[0].reshape(-1, term.data, term.data)
            options = {"symmetrize_input": False} if term.op == "cholesky" else {}
            return getattr(jnp.linalg, operators.MATRIX_FUNCTIONS[term.op])(matrices, **options)
        first, count = term.data
        draws = Draws(self.noise, first + np.arange(term.size, dtype=np.uint32).reshape(-1, count))
        parameters = [real.reshape(len(draws.indices), -1) for real in reals]
        return distributions.VECTORS[term.op](draws, *parameters)


def take(value: Value, indices: np.ndarray) -> Value:
    """`value[indices]`, as a broadcast where it is one, which costs far less than a gather."""
    size = len(value.data)
    if size and indices.size % size == 0:
        own, copies = np.arange(size), indices.size // size
        if np.array_equal(indices, np.tile(own, copies)):
            return value if copies == 1 else value.map(lambda x: jnp.tile(x, copies))
        if np.array_equal(indices, np.repeat(own, copies)):
            return value.map(lambda x: jnp.broadcast_to(x[:, None], (size, copies)).ravel())
    places = indices.astype(np.uint32)
    return value.map(lambda x: jnp.asarray(x).at[places].get(mode="promise_in_bounds"))


def _elementwise(term: Term, kind: str, given: list[Value]) -> Value:
    op, args = term.op, [arg.as_kind(kind) for arg in given]
    if op in operators.CHOICES:
        return values.choose(given[0], *args[1:])
    if op == "*" and (factors := _switched(term, given, args)):
        return factors
    function = functools.partial(operators.ELEMENTWISE[op], jnp)
    if kind != "int":
        result = Value(function(*(arg.data for arg in args))).as_kind(term.kind)
    elif op in operators.COMPARISONS:
        result = _comparison(function, *args)
    elif op in ("min", "max"):
        result = values.choose(_comparison(jnp.less if op == "min" else jnp.greater, *args), *args)
    elif op in operators.ROUNDINGS:
        result = Value(jnp.sign(args[0].real()).astype(int)) if op == "sgn" else args[0]
    else:
        result = _whole(term, function, args)
    if op == "pow" and kind == "int":
        fraction = args[1].data < 0
        wide = jnp.where(fraction, function(args[0].real(), args[1].real()), result.wide)
        result = result._replace(wide=wide, outside=result.outside | fraction)
    if op == "*" and not term.is_finite:  # the simulator does not look at what 0 multiplies
        result = Value(jnp.where((args[0].data == 0) | (args[1].data == 0), 0, result.data))
    return result._replace(lost=either(result.lost, *(arg.lost for arg in args)))


def _switched(term: Term, given: list[Value], args: list[Value]) -> Value | None:
    """A product with a boolean, as a choice between the other factor and 0."""
    for flag, other in ((0, 1), (1, 0)):
        if term.args[flag].kind == "bool":
            return values.choose(given[flag], args[other], Value(jnp.zeros_like(args[other].data)))
    return None


def _whole(term: Term, function: Callable[..., jax.Array], args: list[Value]) -> Value:
    """`function` of ints, checked if it can pass their range."""
    is_wide = any(arg.wide is not None for arg in args)
    if term.op in _GROWING and (is_wide or term.reach >= values.int_limit()):
        return values.checked(function, *args)
    outside = either(*(arg.outside for arg in args))
    return Value(function(*(arg.data for arg in args)), lost=_by_result(outside, term.size))


def _comparison(function: Callable[..., jax.Array], a: Value, b: Value) -> Value:
    outside = either(a.outside, b.outside)
    if outside is None:
        return Value(function(a.data, b.data))
    x, y = a.real(), b.real()
    is_close = ~(jnp.abs(x - y) > _INDISTINCT * jnp.minimum(jnp.abs(x), jnp.abs(y)))
    data = jnp.where(outside, function(x, y), function(a.data, b.data))
    return Value(data, lost=outside & is_close)


def _aggregation(term: Term, body: Value) -> Value:
    kind = term.kind if term.op in operators.IDENTITIES else "real" if _is_real(body) else "int"
    slots, body = term.data, body.as_kind(kind)
    if not slots.size:
        return Value(jnp.full(term.size, operators.IDENTITIES[term.op], values.dtype(kind)))
    rows = take(body, np.maximum(slots, 0).ravel()).map(lambda x: x.reshape(slots.shape))
    if (slots < 0).any():
        nothing = jnp.asarray(operators.IDENTITIES[term.op], rows.data.dtype)
        rows = values.choose(Value(slots >= 0), rows, Value(nothing))
    function = functools.partial(operators.AGGREGATIONS[term.op], jnp, axis=1)
    result = _whole(term, function, [rows]) if kind == "int" else Value(function(rows.data))
    return result._replace(lost=either(result.lost, _by_result(rows.lost, term.size)))


def _is_real(value: Value) -> bool:
    return bool(jnp.issubdtype(value.data.dtype, jnp.floating))


def _by_result(flags: Any, size: int) -> Any:
    """bool[n] from bool[n] or bool[n, K]."""
    return None if flags is None else flags.reshape(size, -1).any(axis=1)
