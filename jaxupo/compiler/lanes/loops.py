"""The loops and branches of code in lanes, each in the form that suits the platform."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.meshes import varying
from jaxupo.compiler.rewriting.jaxprs import equation_count

Carry = TypeVar("Carry")

_MOST_UNROLLED = 16  # passes
_MOST_UNROLLED_EQUATIONS = 7500  # more would take long to compile, and spill registers
_MOST_FIXED_PASSES = 128  # beyond this, stopping early is worth the waits
_MOST_UNBROKEN_PASSES = 1024  # likewise, for a search that has no other waits


def while_loop(
    goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """On an accelerator each pass waits for the host."""
    return lax.while_loop(goes_on, lambda carry: varying(body(carry)), varying(start))


def loop_with_first(
    goes_on: Callable[[Carry], Any],
    body: Callable[[Carry, Any], Carry],
    start: Carry,
    is_first: Callable[[Carry], Any],
) -> Carry:
    """A `while_loop` of `body(carry, is first)`, where a first pass too many changes no result.

    An accelerator runs the first pass before the loop, which saves a wait. A CPU compiles it once.
    """
    if is_accelerated():
        return while_loop(goes_on, lambda carry: body(carry, False), body(start, True))
    return while_loop(goes_on, lambda carry: body(carry, is_first(carry)), start)


def bounded_loop(
    goes_on: Callable[[Carry], Any],
    body: Callable[[Carry], Carry],
    start: Carry,
    most: int,
    never_waits: bool = False,
) -> Carry:
    """A `while_loop` of at most `most` passes, where a pass too many changes no result."""
    if not is_accelerated():
        return while_loop(goes_on, body, start)
    body, start = jax.jit(body), varying(start)
    size = equation_count(jax.make_jaxpr(body)(start).jaxpr)
    widest = min(max(_MOST_UNROLLED_EQUATIONS // size, 1), _MOST_UNROLLED)
    blocks = max(-(-(most - 1) // widest), 1)
    passes = -(-(most - 1) // blocks)

    def unrolled(carry: Carry) -> Carry:
        for _ in range(passes):
            carry = body(carry)
        return carry

    def block(carry: Carry) -> Carry:
        # A CPU may run this form too. Its compiler would copy each pass into all that follow.
        looped = functools.partial(repeat, passes, lambda _, carry: body(carry))
        return lax.platform_dependent(carry, cpu=looped, default=unrolled)

    if most > (_MOST_UNBROKEN_PASSES if never_waits else _MOST_FIXED_PASSES):
        return while_loop(goes_on, block, start)
    # A pass before the loop also makes its buffers, which would each take a launch.
    return repeat(blocks, lambda _, carry: block(carry), body(start))


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]], start: Carry, rows: Any
) -> tuple[Carry, Any]:
    return lax.scan(lambda carry, row: varying(body(carry, row)), varying(start), rows)


def fold_rows(body: Callable[[Carry, Any], Carry], start: Carry, rows: Any) -> Carry:
    """`body(carry, row)` for each row in turn, many in one launch."""
    return lax.scan(
        lambda *both: (varying(body(*both)), None), varying(start), rows, unroll=_MOST_UNROLLED
    )[0]


def repeat(count: Any, body: Callable[[Any, Carry], Carry], start: Carry, first: Any = 0) -> Carry:
    """`body(number, carry)` for each int32 number from `first` that is below `count`."""
    bounds = (np.int32(each) if isinstance(each, int) else each for each in (first, count))
    return lax.fori_loop(
        next(bounds),
        next(bounds),
        lambda at, carry: varying(body(jnp.int32(at), carry)),
        varying(start),
    )


def cond(holds: Any, then: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
    """`holds` may be a Python bool, which costs nothing."""
    if isinstance(holds, bool):
        return then() if holds else otherwise()
    return lax.cond(holds, lambda: varying(then()), lambda: varying(otherwise()))


def either(holds: jax.Array, then: Callable[[], Carry], otherwise: Carry) -> Carry:
    """A `cond` whose branch is cheaper for an accelerator to compute than to wait for."""
    if not is_accelerated():
        return cond(holds, then, lambda: otherwise)
    return jax.tree.map(lambda a, b: jnp.where(holds, a, b), then(), otherwise)


def unless(
    is_easy: Callable[[], Any], shortcut: Callable[[], Carry], general: Callable[[], Carry]
) -> Carry:
    """`general()`. A CPU takes the `shortcut`, which must give the same, if `is_easy()`."""
    return general() if is_accelerated() else cond(is_easy(), shortcut, general)
