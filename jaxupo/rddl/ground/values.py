"""Values in a step, whose integers never wrap unnoticed.

JAX's integers have 32 bits by default, and the simulator's have 64. So arithmetic that can pass the
range is done in floats as well. A real or a comparison then takes the float. Whatever needs the
exact integer marks its result as lost.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_TYPES = {"bool": bool, "int": int, "real": float}


class Value(NamedTuple):
    """n values. A field that is None needs no work.

    Attributes:
        data: bool, int or float[n]. An int may have wrapped.
        wide: float[n], the int without wrapping.
        outside: bool[n], where `data` is not the int.
        lost: bool[n], where the value rests on such an int.
    """

    data: Any
    wide: Any = None
    outside: Any = None
    lost: Any = None

    def map(self, function: Callable[[Any], jax.Array]) -> "Value":
        return jax.tree.map(function, self)

    def real(self) -> jax.Array:
        return jnp.asarray(self.data, float) if self.wide is None else self.wide

    def exact(self) -> "Value":
        return Value(self.data, lost=either(self.lost, self.outside))

    def is_surely(self, value: float) -> jax.Array:
        """Where it equals `value`, and rests on no int that has wrapped."""
        doubt = either(self.lost, self.outside)
        return self.data == value if doubt is None else (self.data == value) & ~doubt

    def as_kind(self, kind: str) -> "Value":
        is_real = jnp.issubdtype(self.data.dtype, jnp.floating)
        if kind == "real":
            return Value(self.real(), lost=self.lost)
        if kind == "bool":
            data = self.data if self.wide is None else self.wide
            return Value(jnp.asarray(data, bool), lost=self.lost)
        return whole(self.data, self.lost) if is_real else self._replace(data=self.data.astype(int))


def dtype(kind: str) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(_TYPES[kind])


def int_limit() -> float:
    """The least magnitude that an int may not have."""
    return -float(np.iinfo(dtype("int")).min)


def either(*flags: Any) -> Any:
    given = [flag for flag in flags if flag is not None]
    return functools.reduce(jnp.logical_or, given) if given else None


def of_constant(data: np.ndarray, kind: str) -> Value:
    with np.errstate(over="ignore"):
        narrow = data.astype(dtype(kind))
    if kind != "int" or np.array_equal(narrow, data):
        return Value(jnp.asarray(narrow))
    return Value(narrow, data.astype(dtype("real")), narrow != data).map(jnp.asarray)


def whole(real: jax.Array, lost: Any = None) -> Value:
    """A float as an int. It is outside if it is too large, or has a fraction."""
    fits = (real >= -int_limit()) & (real < int_limit()) & (real == jnp.floor(real))
    return Value(real.astype(int), real, ~fits, lost)


def checked(function: Callable[..., jax.Array], *args: Value) -> Value:
    """`function` of ints. What is computed from an int that is outside stays so."""
    data, wide = function(*(arg.data for arg in args)), function(*(arg.real() for arg in args))
    outside = ~(jnp.abs(wide - data.astype(float)) < int_limit())
    for arg in args:
        if arg.outside is not None:
            outside |= arg.outside.reshape(len(data), -1).any(axis=1)
    return Value(data, jnp.where(outside, wide, data.astype(float)), outside)


def choose(test: Value, yes: Value, no: Value) -> Value:
    """Only the branch that is taken can lose the result."""

    def pick(a: Any, b: Any) -> Any:
        if a is None and b is None:
            return None
        return jnp.where(test.data, False if a is None else a, False if b is None else b)

    outside = pick(yes.outside, no.outside)
    wide = None if outside is None else pick(yes.real(), no.real())
    return Value(pick(yes.data, no.data), wide, outside, either(test.lost, pick(yes.lost, no.lost)))
