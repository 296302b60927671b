"""Interval arithmetic on RDDL expressions: what a constraint can come to when little is known.

The bounds are never too tight. An operation with no rule here is simply unbounded.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Scope = tuple[tuple[str, str], ...]  # (variable, type) for each enclosing quantifier


class Interval(NamedTuple):
    """Closed bounds. False and true are 0 and 1, and an object is its index in its type."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, low: Any, high: Any) -> "Interval":
        return cls(np.asarray(low, float), np.asarray(high, float))


_UNBOUNDED = Interval.of(-np.inf, np.inf)


def _monotone(function: Callable[..., Any]) -> Callable[..., Interval]:
    def apply(*args: Interval) -> Interval:
        return Interval(function(*(x.low for x in args)), function(*(x.high for x in args)))

    return apply


def _negative(x: Interval) -> Interval:
    return Interval(-x.high, -x.low)


def _minus(x: Interval, y: Interval | None = None) -> Interval:
    return _negative(x) if y is None else Interval(x.low - y.high, x.high - y.low)


def _plus(x: Interval, y: Interval | None = None) -> Interval:
    return x if y is None else Interval(x.low + y.low, x.high + y.high)


def _hull(corners: list[np.ndarray]) -> Interval:
    return Interval(functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners))


def _times(x: Interval, y: Interval) -> Interval:
    # An infinite bound stands for a finite value, so its product with 0 is 0.
    return _hull([np.where((a == 0) | (b == 0), 0, a * b) for a in x for b in y])


def _divide(x: Interval, y: Interval) -> Interval:
    low, high = _hull([a / b for a in x for b in y])
    safe = ((y.low > 0) | (y.high < 0)) & ~np.isnan(low)
    return Interval(np.where(safe, low, -np.inf), np.where(safe, high, np.inf))


def _not(x: Interval) -> Interval:
    return Interval(1 - x.high, 1 - x.low)


def _less(x: Interval, y: Interval) -> Interval:
    return Interval.of(x.high < y.low, x.low < y.high)


def _equal(x: Interval, y: Interval) -> Interval:
    return _not(_either(_less(x, y), _less(y, x)))


def _choose(test: Interval, yes: Interval, no: Interval) -> Interval:
    options = (
        np.where(outcome > 0, a, b) for outcome in test for a, b in zip(yes, no, strict=True)
    )
    return _hull(list(options))


_both, _either = _monotone(np.minimum), _monotone(np.maximum)

_LOGIC: dict[str, Callable[..., Interval]] = {
    "^": _both,
    "&": _both,
    "|": _either,
    "~": _not,
    "=>": lambda x, y: _either(_not(x), y),
    "<=>": _equal,
}
_OPERATIONS: dict[str, Callable[..., Interval]] = {
    "+": _plus,
    "-": _minus,
    "*": _times,
    "/": _divide,
    "<": _less,
    ">": lambda x, y: _less(y, x),
    "<=": lambda x, y: _not(_less(y, x)),
    ">=": lambda x, y: _not(_less(x, y)),
    "==": _equal,
    "~=": lambda x, y: _not(_equal(x, y)),
    "if": _choose,
    "min": _both,
    "max": _either,
    "abs": lambda x: _either(_either(x, _negative(x)), Interval.of(0, 0)),
}
_AGGREGATIONS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "avg": np.mean,
    "forall": np.min,
    "minimum": np.min,
    "exists": np.max,
    "maximum": np.max,
}


def truth(model: Any, constraint: Any, fluents: Mapping[str, Interval]) -> Interval:
    """Whether a constraint must hold (`low` is 1) and may hold (`high` is 1), as float[N or 1].

    Args:
        model: pyRDDLGym's lifted model.
        constraint: A boolean expression of it.
        fluents: Bounds of shape [N or 1, *objects] for each fluent and non-fluent.
    """
    with np.errstate(all="ignore"):
        bounds = _as_truth(_Evaluator(model, fluents).evaluate(constraint, ()))
    return Interval(bounds.low.reshape(-1), bounds.high.reshape(-1))


def _as_truth(x: Interval) -> Interval:
    return _not(_equal(x, Interval.of(0, 0)))


class _Evaluator(NamedTuple):
    """Results are scalars, or have an axis for N and one for each variable in scope."""

    model: Any
    fluents: Mapping[str, Interval]

    def evaluate(self, expression: Any, scope: Scope) -> Interval:
        kind, operation = expression.etype
        if kind == "constant":
            return Interval.of(expression.args, expression.args)
        if kind == "pvar":
            name, terms = expression.args
            return self._lookup(name, terms, scope)
        if kind == "aggregation":
            return self._aggregate(operation, expression.args, scope)
        if operation in _LOGIC:
            return _LOGIC[operation](*(self._test(arg, scope) for arg in expression.args))
        if kind != "pyfunc" and operation in _OPERATIONS:
            return _OPERATIONS[operation](*(self.evaluate(arg, scope) for arg in expression.args))
        return _UNBOUNDED

    def _test(self, expression: Any, scope: Scope) -> Interval:
        bounds = self.evaluate(expression, scope)
        return bounds if expression.etype[0] in ("boolean", "relational") else _as_truth(bounds)

    def _aggregate(self, operation: str, args: tuple, scope: Scope) -> Interval:
        if operation not in _AGGREGATIONS:
            return _UNBOUNDED
        *variables, body = args
        inner = (*scope, *(variable for _, variable in variables))
        evaluate = self._test if operation in ("forall", "exists") else self.evaluate
        shape = (1, *self.model.object_counts(kind for _, kind in inner))
        axes = tuple(range(1 + len(scope), 1 + len(inner)))

        def reduce(bound: np.ndarray) -> np.ndarray:
            full = np.broadcast_to(bound, np.broadcast_shapes(bound.shape, shape))
            return _AGGREGATIONS[operation](full, axis=axes)

        return _monotone(reduce)(evaluate(body, inner))

    def _lookup(self, name: str, terms: list | None, scope: Scope) -> Interval:
        if not terms and (name not in self.fluents or self.model.variable_params[name]):
            index = self._object(name, scope)[None]
            return Interval.of(index, index)
        names = [term if isinstance(term, str) else term.args[0] for term in terms or ()]
        if not all(isinstance(term, str) and term not in self.fluents for term in names):
            return _UNBOUNDED  # an argument is itself a fluent or an expression
        indices = tuple(self._object(term, scope) for term in names)
        if not indices:
            return _monotone(lambda bound: bound.reshape(-1, *[1] * len(scope)))(self.fluents[name])
        return _monotone(lambda bound: bound[:, *indices])(self.fluents[name])

    def _object(self, name: str, scope: Scope) -> np.ndarray:
        """The index of an object, or every index of a variable along that variable's axis."""
        shape = [1] * len(scope)
        for axis, (variable, kind) in reversed(list(enumerate(scope))):
            if variable == name:
                shape[axis] = -1
                return np.arange(len(self.model.type_to_objects[kind])).reshape(shape)
        return np.full(shape, self.model.object_to_index[name.removeprefix("@")])
