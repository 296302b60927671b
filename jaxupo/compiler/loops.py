"""The loops and branches of code in lanes."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import lax

from jaxupo.compiler.meshes import varying

Carry = TypeVar("Carry")


def while_loop(
    goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    return lax.while_loop(goes_on, lambda carry: varying(body(carry)), varying(start))


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]], start: Carry, rows: Any
) -> tuple[Carry, Any]:
    return lax.scan(lambda carry, row: varying(body(carry, row)), varying(start), rows)


def repeat(count: int, body: Callable[[Any, Carry], Carry], start: Carry) -> Carry:
    """`body(number, carry)` for each int32 number below `count`."""
    return lax.fori_loop(
        np.int32(0), np.int32(count), lambda at, carry: varying(body(at, carry)), varying(start)
    )


def cond(holds: Any, then: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
    return lax.cond(holds, lambda: varying(then()), lambda: varying(otherwise()))
