"""Calling the host from compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend import core
from jax.interpreters import mlir

from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.kernels import stays_on_one_cpu
from jaxupo.errors import JaxupoError


def on_host(function: Callable[..., tuple[int, int]], *numbers: Any, after: Any = ()) -> jax.Array:
    """`function` of int32 scalars as int32[2]. A CPU first finishes the arrays in `after`."""
    # One array each way, as every further one costs the call tens of microseconds.
    given = _unexportable.bind(jnp.stack([jnp.asarray(x).astype(jnp.int32) for x in numbers]))
    answer = jax.ShapeDtypeStruct((2,), np.int32)

    def call(given: Any) -> np.ndarray:
        return np.array(function(*np.asarray(given).tolist()), np.int32)

    if is_accelerated() or not stays_on_one_cpu():
        return jax.pure_callback(call, answer, given)

    def in_place(context: Any, out: Any, given: Any, *_: Any) -> None:
        np.asarray(out)[...] = call(given)

    return buffer_callback(in_place, answer)(given, *after)  # in a tenth of the other's time


def _lowered(context: Any, value: Any) -> list[Any]:
    if getattr(context.module_context.lowering_parameters, "for_export", False):
        raise JaxupoError(
            "A planner with seconds= reads the host's clock, so it cannot be exported. Give "
            "iterations= in its place."
        )
    return [value]


_unexportable = core.Primitive("jaxupo_unexportable")  # the identity
_unexportable.def_impl(lambda value: value)
_unexportable.def_abstract_eval(lambda value: value)
mlir.register_lowering(_unexportable, _lowered)
