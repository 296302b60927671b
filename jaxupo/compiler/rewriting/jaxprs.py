"""Replacing equations of a traced function, however deep they lie in its calls and loops."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax.extend import core

Rule = Callable[[core.JaxprEqn], Callable[..., Any] | None]


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default promotion rules, which our code and other libraries' rely on."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def rewritten(jaxpr: core.Jaxpr, rule: Rule) -> core.Jaxpr:
    """`jaxpr`, with a call of `rule(equation)` in place of each equation for which it gives one."""
    # A function that is called many times stays one object, which JAX batches and lowers once.
    done: dict[int, Any] = {}

    def visit(part: Any) -> Any:
        if id(part) not in done:
            done[id(part)] = visit_anew(part)
        return done[id(part)]

    def visit_anew(part: Any) -> Any:
        if isinstance(part, core.Jaxpr):
            equations = list(map(visit, part.eqns))
            return part if _are_same(equations, part.eqns) else part.replace(eqns=equations)
        if isinstance(part, core.ClosedJaxpr):
            inner = visit(part.jaxpr)
            return part if inner is part.jaxpr else part.replace(jaxpr=inner)
        if isinstance(part, core.JaxprEqn):
            return visit_equation(part)
        if type(part) is tuple:  # the branches of a `cond`
            items = tuple(map(visit, part))
            return part if _are_same(items, part) else items
        return part

    def visit_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
        if function := rule(equation):
            return _call_in_place_of(equation, function)
        params = {name: visit(value) for name, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    return visit(jaxpr)


def _are_same(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))


def _call_in_place_of(equation: core.JaxprEqn, function: Callable[..., Any]) -> core.JaxprEqn:
    types = (variable.aval for variable in equation.invars)
    with usual_promotion():
        (call,) = jax.make_jaxpr(jax.jit(function))(*types).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def entries_or_array(compute: Callable[[], jax.Array]) -> list[jax.Array] | jax.Array:
    """`compute()` or, if its last operation is a stack, the list of what it would stack."""
    traced = jax.make_jaxpr(compute)()
    jaxpr = traced.jaxpr
    last = jaxpr.eqns[-1] if jaxpr.eqns else None
    if last is None or last.primitive.name != "stack" or last.outvars[0] is not jaxpr.outvars[0]:
        return jax.numpy.asarray(jax.core.eval_jaxpr(jaxpr, traced.consts)[0])
    unstacked = jaxpr.replace(eqns=jaxpr.eqns[:-1], outvars=last.invars)
    return jax.core.eval_jaxpr(unstacked, traced.consts)


def equation_count(jaxpr: core.Jaxpr) -> int:
    inner = (called for each in jaxpr.eqns for called in core.jaxprs_in_params(each.params))
    return len(jaxpr.eqns) + sum(map(equation_count, inner))
