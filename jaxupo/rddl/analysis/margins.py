"""Margins for rounding, so that what passes a test in float32 passes the simulator's in float64."""

import dataclasses
import functools

import numpy as np

from jaxupo.rddl.ground import operators, values
from jaxupo.rddl.ground.terms import Term, aggregate, apply, constant, take

_ROUNDINGS = 16  # that a margin allows for, each of half a unit in the last place
_MONOTONE = ("^", "|", "forall", "exists", "take")
_PLAIN = {*operators.CHOICES, *"+-*/", "neg", "abs", "min", "max", "take", "sum", "const"}


def inward(edge: np.ndarray, side: int, is_strict: bool, is_whole: bool) -> np.ndarray:
    """The last value that meets a constant upper (`side` is 1) or lower (−1) limit, as float64."""
    edge = side * edge.astype(float)
    if is_whole:
        return side * (np.ceil(edge) - 1 if is_strict else np.floor(edge)) + 0.0
    dtype = values.dtype("real")
    with np.errstate(over="ignore"):
        near = edge.astype(dtype)
    last = np.where((near > edge) | is_strict, np.nextafter(near, dtype.type(-np.inf)), near)
    tiny = np.finfo(dtype).tiny  # XLA takes anything smaller for 0
    last = np.where(np.abs(last) < tiny, np.where(last < 0, -tiny, 0), last)
    return side * np.where(np.isinf(edge), edge, last) + 0.0


def margin(term: Term) -> Term | None:
    """How far rounding may move the term's value. None if it is not rounded."""
    if _is_exact(term):
        return None
    share = _ROUNDINGS * float(np.finfo(values.dtype("real")).eps) / 2
    return apply("*", constant(share, term.size), _magnitude(term))


def cautious(rule: Term, defaults: dict[str, np.ndarray], sign: int = 1) -> Term:
    """The rule, which also fails where a comparison that an action moves is too close to call.

    Args:
        defaults: The flat default of each action fluent.
        sign: −1 under a negation, where a close call must count as true.
    """
    if rule.op in (*_MONOTONE, "~", *operators.CHOICES) and rule.kind == "bool":
        kept = rule.args[: rule.op in operators.CHOICES]
        inner = -sign if rule.op == "~" else sign
        args = (cautious(arg, defaults, inner) for arg in rule.args[len(kept) :])
        return dataclasses.replace(rule, args=(*kept, *args))
    if rule.op not in operators.COMPARISONS or all(_is_given(arg, defaults) for arg in rule.args):
        return rule
    gap = apply("-", *(rule.args[::-1] if "<" in rule.op else rule.args))
    if (moved := _moved(gap, defaults)) is None or (slack := margin(gap)) is None:
        return rule
    if rule.op in ("==", "~="):
        gap = apply("abs", gap) if rule.op == "~=" else apply("neg", apply("abs", gap))
    slack = apply("*", moved, slack if sign > 0 else apply("neg", slack))
    return apply(">=" if rule.op in ("<=", ">=", "==") else ">", gap, slack)


def _is_exact(term: Term) -> bool:
    """Whether it is simple arithmetic on whole numbers and on constants that need no rounding."""
    if term.kind != "real":
        return True
    if term.op == "const":
        with np.errstate(over="ignore"):
            return np.array_equal(term.data.astype(values.dtype("real")), term.data)
    return term.op in _PLAIN and all(map(_is_exact, term.args))


def _is_given(term: Term, actions: dict[str, np.ndarray]) -> bool:
    """Whether the simulator has the very same number."""
    if term.op == "take":
        return _is_given(term.args[0], actions)
    return (term.op == "read" and term.data[0] in actions) or _is_exact(term)


def _magnitude(term: Term) -> Term:
    """What the term would come to if nothing in it cancelled."""
    op, args = term.op, term.args
    if term.kind == "real":
        if op in ("+", "-", "*"):
            return apply("*" if op == "*" else "+", *map(_magnitude, args))
        if op == "/":
            return apply("/", _magnitude(args[0]), apply("abs", args[1]))
        if op in ("neg", "abs"):
            return _magnitude(args[0])
        if op == "take":
            return take(_magnitude(args[0]), term.data)
        if op == "sum":
            return aggregate("sum", _magnitude(args[0]), term.data)
        if op in operators.CHOICES:
            return apply(op, args[0], *map(_magnitude, args[1:]))
        if op in ("min", "max"):
            first_counts = apply("<" if op == "min" else ">", *args)
            return apply("if", first_counts, *map(_magnitude, args))
    return apply("abs", term)


def _moved(term: Term, defaults: dict[str, np.ndarray]) -> Term | None:
    """Where the term reads an action that is off its default. None if it reads no action.

    A state may lie exactly on a limit, as a full tank does, and doing nothing must stay legal.
    """
    if term.op == "read" and term.data[0] in defaults:
        return apply("~=", term, constant(defaults[term.data[0]][term.data[1]]))
    inner = [found for arg in term.args if (found := _moved(arg, defaults)) is not None]
    if not inner:
        return None
    if term.op == "take":
        return take(inner[0], term.data)
    if term.op in operators.AGGREGATIONS:
        return aggregate("exists", inner[0], term.data)
    if term.op in operators.ELEMENTWISE:
        return functools.reduce(functools.partial(apply, "|"), inner)
    return constant(True, term.size)
