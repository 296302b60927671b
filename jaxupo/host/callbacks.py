"""Calling the host from compiled code."""

import contextlib
import contextvars
import functools
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend import core
from jax.interpreters import mlir

from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.kernels import setting, stays_on_one_cpu
from jaxupo.errors import JaxupoError
from jaxupo.host import ffi

Function = TypeVar("Function", bound=Callable[..., tuple[int, int]])

_TARGET = "jaxupo_on_host"
_ANSWER = jax.ShapeDtypeStruct((2,), np.int32)
_NAMED: dict[int, Callable[..., tuple[int, int]]] = {}  # by a hash of the name
_by_name = contextvars.ContextVar("by_name", default=False)
_failures: list[BaseException] = []  # of named functions, until `finished` raises them


def named(function: Function) -> Function:
    """A decorator for a function that a saved program may call."""
    _NAMED[_code(function)] = function
    return function


def calling_by_name() -> contextlib.AbstractContextManager[None]:
    """What is traced meanwhile can be saved, where it runs on a CPU. Call it with `finished`."""
    return setting(_by_name, can_call_by_name())


@functools.cache
def can_call_by_name() -> bool:
    jax.local_devices()  # once the backend runs, XLA gives its verdict at once
    try:
        ffi.register(_TARGET, _call_named)
    except (ffi.UnknownLayout, jax.errors.JaxRuntimeError):  # XLA's interface has moved on
        return False
    return True


def finished(program: Callable[..., Any], *arguments: Any) -> Any:
    """The results of a program that calls the host by name. It must not outlive Python."""
    results = program(*arguments)
    try:
        jax.block_until_ready(results)
    except KeyboardInterrupt:
        jax.block_until_ready(results)
        raise
    if _failures:
        failure, _failures[:] = _failures[0], []
        raise failure
    return results


def _code(function: Callable[..., Any]) -> int:
    return zlib.crc32(f"{function.__module__}.{function.__qualname__}".encode()) >> 1


def _call_named(code: int, *numbers: int) -> tuple[int, int]:
    try:
        return _NAMED[code](*numbers)
    except BaseException as error:  # it cannot pass through XLA
        _failures.append(error)
        return 0, 0  # which ends a timed loop


def on_host(function: Callable[..., tuple[int, int]], *numbers: Any, after: Any = ()) -> jax.Array:
    """`function` of int32 scalars as int32[2]. A CPU first finishes the arrays in `after`."""
    is_on_cpu = not is_accelerated() and stays_on_one_cpu()
    if is_named := is_on_cpu and _by_name.get() and _NAMED.get(_code(function)) is function:
        numbers = _code(function), *numbers
    # One array each way, as every further one costs the call tens of microseconds.
    given = _unexportable.bind(jnp.stack([jnp.asarray(x).astype(jnp.int32) for x in numbers]))

    def call(given: Any) -> np.ndarray:
        return np.array(function(*np.asarray(given).tolist()), np.int32)

    if is_named:
        return jax.ffi.ffi_call(_TARGET, _ANSWER)(given, *after)
    if not is_on_cpu:
        is_mapped = jax.sharding.get_abstract_mesh().are_all_axes_manual
        return _from_device.bind(given, call=call, is_mapped=is_mapped)

    def in_place(context: Any, out: Any, given: Any, *_: Any) -> None:
        np.asarray(out)[...] = call(given)

    return buffer_callback(in_place, _ANSWER)(given, *after)  # in a tenth of the other's time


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


def _lowered_call(context: Any, given: Any, *, call: Any, is_mapped: bool) -> Any:
    """`jax.pure_callback` puts its arguments on a CPU device, which JAX_PLATFORMS may rule out."""
    module = context.module_context
    is_whole = is_mapped or getattr(module.axis_context, "num_devices", 0) == 1
    if not is_whole or "tpu" in module.platforms:  # one device must ask for all, or be named
        lower = mlir.lower_fun(functools.partial(jax.pure_callback, call, _ANSWER), False)
        return lower(context, given)
    arguments = lambda given: (call(given),), None, [given], context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, *arguments, has_side_effect=False, returns_token=False
    )[0]


_from_device = core.Primitive("jaxupo_callback")
_from_device.def_impl(lambda given, call, **_: jnp.asarray(call(given)))
_from_device.def_abstract_eval(lambda given, **_: given.update(shape=_ANSWER.shape))
mlir.register_lowering(_from_device, _lowered_call, cacheable=False)
