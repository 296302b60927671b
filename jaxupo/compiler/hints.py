"""What a model can tell the compiler about its values, as marks in its jaxpr.

A mark is the identity, and leaves nothing in the compiled program. It belongs to one value, so it
survives any wrapper that hands that value on, and is lost as soon as one changes it.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxupo.problem.checks import is_traced


class Hint(enum.Enum):
    """The last two mark the result of a jitted function, and speak of that function."""

    BYTE = "its entries fit into int8, if those of every value that NEEDS_BYTE do"
    NEEDS_BYTE = "its entries may be copied into a value that is marked as BYTE"
    DEAR = "its entries take long to compute, so unrolled code stores them"
    FLAGS_OF_WORDS = "it spreads its last argument, uint32[W], into booleans and drops no set bit"
    LANES_FIRST = "it reads whole rows of tables, so it is fastest with the lanes first"


MARK = core.Primitive("jaxupo_hint")
MARK.def_impl(lambda value, hint: value)
MARK.def_abstract_eval(lambda value, hint: value)
ad.defjvp(MARK, lambda tangent, value, hint: tangent)
batching.defvectorized(MARK)
mlir.register_lowering(MARK, lambda context, value, hint: [value])


def marked(value: jax.Array, hint: Hint) -> jax.Array:
    return MARK.bind(value, hint=hint)


def of_call(equation: core.JaxprEqn) -> Hint | None:
    """The hint of the function that this equation calls, if it has one."""
    called = _called(equation)
    last = called and _last_equation(called.jaxpr)
    return last.params["hint"] if last and last.primitive is MARK else None


def has_dear_arrays(jaxpr: core.Jaxpr) -> bool:
    """Whether a value with several entries is marked as `DEAR`, however deep."""
    return any(
        each.params["hint"] is Hint.DEAR and getattr(each.outvars[0].aval, "size", 0) > 1
        if each.primitive is MARK
        else any(map(has_dear_arrays, core.jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


def words_behind(compute: Callable[[], jax.Array]) -> jax.Array | None:
    """The words of `compute()` if it is `FLAGS_OF_WORDS`, to spare packing them again."""

    def operand(closed: core.ClosedJaxpr, *arguments: jax.Array) -> jax.Array | None:
        last = _last_equation(closed.jaxpr)
        if last is None or (called := _called(last)) is None:
            return None
        before = closed.jaxpr.replace(eqns=closed.jaxpr.eqns[:-1], outvars=last.invars)
        inputs = jax.core.eval_jaxpr(before, closed.consts, *arguments)
        return inputs[-1] if of_call(last) is Hint.FLAGS_OF_WORDS else operand(called, *inputs)

    return operand(jax.make_jaxpr(compute)())


def byte_leaves(step: core.Jaxpr, like: Any, start: Callable[[], Any]) -> list[bool]:
    """Which leaves of a state like this fit into int8 at the `start` and after any steps.

    Args:
        step: From a stream's two words, the state's leaves and an action to those leaves and more.
    """
    none = [False] * len(jax.tree.leaves(like))
    stepped = _bytes(step, [])[0][: len(none)]
    if not any(stepped):
        return none
    try:
        first = jax.make_jaxpr(lambda: jax.tree.map(_marked_if_small, start()))()
        started, is_sure = _bytes(first.jaxpr, [])
        fitting = [a and b for a, b in zip(stepped, started, strict=True)]
    except Exception:  # a domain that is only planned on needs no true `reset`
        return none
    return fitting if is_sure and _bytes(step, [False, False, *fitting])[1] else none


def _bytes(jaxpr: core.Jaxpr, arguments: Sequence[bool]) -> tuple[list[bool], bool]:
    """Which results are bytes if these arguments are, and whether all that `NEEDS_BYTE` is one."""
    known, is_sure = dict(zip(jaxpr.invars, arguments, strict=False)), True

    def fits(atom: Any) -> bool:
        return isinstance(atom, core.Var) and known.get(atom, False)

    for equation in jaxpr.eqns:
        if equation.primitive is MARK:
            hint = equation.params["hint"]
            known[equation.outvars[0]] = hint is Hint.BYTE
            is_sure &= hint is not Hint.NEEDS_BYTE or fits(equation.invars[0])
        elif called := _called(equation):
            results, is_met = _bytes(called.jaxpr, list(map(fits, equation.invars)))
            known |= zip(equation.outvars, results, strict=True)
            is_sure &= is_met
    return list(map(fits, jaxpr.outvars)), is_sure


def _marked_if_small(leaf: Any) -> Any:
    if is_traced(leaf) or not jnp.issubdtype(jax.typeof(leaf).dtype, np.integer):
        return leaf
    fits = np.array_equal(np.asarray(leaf).astype(np.int8), leaf)
    return marked(leaf, Hint.BYTE) if fits else leaf


def _called(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def _last_equation(jaxpr: core.Jaxpr) -> core.JaxprEqn | None:
    """If it gives all the results."""
    return jaxpr.eqns[-1] if jaxpr.eqns and jaxpr.eqns[-1].outvars == list(jaxpr.outvars) else None
