"""Having XLA compile a whole loop nest into one CPU kernel.

By default XLA launches a kernel for each fused expression. A search has about a hundred, of some
tens of nanoseconds each, so launching them costs more than running them, and each is compiled
apart.
"""

import contextlib
import contextvars
import math
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental import xla_metadata
from jax.extend import core

from jaxupo.compiler.hints import MARK, Hint, marked

if hasattr(xla_metadata, "xla_metadata_call"):
    _tagged = xla_metadata.xla_metadata_call
else:  # where older versions of JAX keep it
    from jax.experimental.scheduling_groups import xla_metadata_call as _tagged

Built = TypeVar("Built")

_is_off = contextvars.ContextVar("is_off", default=False)

OFF_VARIABLE = "JAXUPO_MANY_KERNELS"  # a way out, should some version of XLA refuse the request

# What XLA can emit inside such a kernel. It fails on scatters, sorts and library calls, and its
# matrix products would be naive loops. An operation that is not listed costs speed, and no more.
_PLAIN_NAMES = """
    abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp closed_call clz concatenate cond convert_element_type copy cos cosh cummax
    cummin cumsum custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq eq_to
    erf erf_inv exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p
    logistic lt lt_to max min mul ne neg nextafter not or pad platform_index population_count pow
    pvary random_bits random_fold_in random_seed random_split random_unwrap random_wrap reduce
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape reshard rev round
    rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    xla_metadata_call
"""
PLAIN = frozenset([*_PLAIN_NAMES.split(), MARK.name])
# XLA hands these reductions to a library from this many entries on, unless their type is plain.
_LIBRARY_NAMES = ("reduce", "reduce_max", "reduce_min", "reduce_sum")
_LIBRARY_SIZE = 4096
PLAIN_TYPES = (np.bool_, np.int32, np.uint32, np.int64, np.uint64)


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, as one CPU kernel if its operations allow that. It is traced once."""
    inner = jax.jit(function)
    # XLA aborts on a kernel that leaves a parameter unused. A call within it uses them all,
    # provided that a barrier keeps XLA from replacing one with its constant value.
    kernel = _tagged(
        _tagged(inner, inlineable="false"), inlineable="false", xla_cpu_small_call="true"
    )

    def whole(*arguments: Any) -> Any:
        # One each, since under `shard_map` a joint barrier changes the arguments' types.
        return kernel(*jax.tree.map(lax.optimization_barrier, arguments))

    def call(*arguments: Any) -> Any:
        fits = stays_on_one_cpu() and fits_one_kernel(inner.trace(*arguments).jaxpr.jaxpr)
        return (whole if fits else inner)(*arguments)

    return call


def in_one_kernel(function: Callable[..., Built], *arguments: Any) -> Built:
    """`function(*arguments)` as a kernel within a larger program. It may close over arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    count = len(closed.out_avals)

    def run(consts: list[Any], leaves: list[Any]) -> list[Any]:
        outputs = jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves)
        # XLA may share a kernel's lone result among cores, and then fails. A tuple stays whole.
        return outputs if count > 1 else [*outputs, np.int32(0)]

    outputs = as_one_kernel(run)(closed.consts, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs[:count])


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def many_kernels() -> Any:
    """Ask for no kernel in what is traced meanwhile."""
    return setting(_is_off, True)


def fits_one_kernel(jaxpr: core.Jaxpr, lanes: int = 1) -> bool:
    """With several `lanes`, whether it is likely to fit once it is mapped over them."""
    return not _is_turned_off() and is_all_plain(jaxpr, lanes)


def wants_one_kernel() -> bool:
    """Whether `in_one_kernel` would make a kernel here, of operations that allow it."""
    return stays_on_one_cpu() and not _is_turned_off()


def _is_turned_off() -> bool:
    return bool(os.environ.get(OFF_VARIABLE)) or _is_off.get()


def with_fallback(build: Callable[[], Built]) -> Built:
    """`build()`, which traces and compiles. If XLA refuses, once more with many kernels."""
    try:
        return build()
    except jax.errors.JaxRuntimeError as error:
        with many_kernels():
            built = build()
        reason = str(error).partition("\n")[0][:200]
    warnings.warn(
        f"XLA refused to compile the search as one kernel ({reason}), so it runs as many, more "
        f"slowly. Set {OFF_VARIABLE}=1 to skip the attempt.",
        stacklevel=2,
    )
    return built


def computed_once(value: jax.Array) -> jax.Array:
    """`value`, which XLA would otherwise compute anew inside whatever uses it."""
    return lax.broadcast(value, (2,)).max(axis=0)  # XLA does not repeat a reduction


def dear(value: jax.Array) -> jax.Array:
    """`computed_once`, also if the function is unrolled. Its type has 32 or 64 bits."""
    words = lax.bitcast_convert_type(value, f"uint{8 * value.dtype.itemsize}")  # a plain type
    return lax.bitcast_convert_type(marked(computed_once(words), Hint.DEAR), value.dtype)


def stored(array: jax.Array) -> jax.Array:
    """`array` of any type, at the end of a CPU's loop. It is not copied."""
    return _identity(array)


# XLA fuses nothing across a call that it may not inline.
_identity = jax.jit(_tagged(lambda array: array, inlineable="false"))


def expected_platform() -> str:
    """Where what is being traced will most likely run."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def stays_on_one_cpu() -> bool:
    """Whether XLA will leave the work whole. A kernel cannot hold transfers between devices."""
    if expected_platform() != "cpu":
        return False
    # The partitioner that came before Shardy aborts on such a kernel, even under `shard_map`.
    has_shardy = getattr(jax.config, "jax_use_shardy_partitioner", True)
    is_mapped = jax.sharding.get_abstract_mesh().are_all_axes_manual
    return jax.device_count("cpu") == 1 or (has_shardy and is_mapped)


def is_all_plain(jaxpr: core.Jaxpr, lanes: int) -> bool:
    """Whether a kernel can hold all its operations, once it is mapped over so many lanes."""
    return all(
        _is_plain(equation, lanes) and all(is_all_plain(x, lanes) for x in _cpu_jaxprs(equation))
        for equation in jaxpr.eqns
    )


def _is_plain(equation: core.JaxprEqn, lanes: int) -> bool:
    name = equation.primitive.name
    if name in _LIBRARY_NAMES and len(equation.outvars) == 1:
        operand: Any = equation.invars[0].aval
        if lanes * math.prod(operand.shape) >= _LIBRARY_SIZE and operand.dtype not in PLAIN_TYPES:
            return False
    becomes_scatter = lanes > 1 and name == "dynamic_update_slice"
    return name in PLAIN and not becomes_scatter


def _cpu_jaxprs(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """The functions that `equation` calls, less the branches that are for other platforms."""
    called = list(core.jaxprs_in_params(equation.params))
    for index, platforms in enumerate(equation.params.get("branches_platforms") or ()):
        if platforms and "cpu" in platforms:
            return [called[index]]
    return called
