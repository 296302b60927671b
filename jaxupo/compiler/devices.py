"""Fitting the compiler to the hardware."""

import functools
from collections.abc import Sequence
from typing import Any

import jax


def compiler_options(devices: Sequence[Any]) -> dict[str, Any]:
    """Options for the programs that jaxupo compiles itself. Nothing global is changed."""
    return _cpu_options() if devices[0].platform == "cpu" else {}


@functools.cache
def _cpu_options() -> dict[str, Any]:
    options: dict[str, Any] = {
        # XLA stops at 256-bit vectors unless asked. Without AVX-512 the request changes nothing.
        "xla_cpu_prefer_vector_width": 512,
        # A search's kernels last microseconds. Splitting one over threads costs more than it does.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        # LLVM still vectorises at this level. The higher ones mostly unroll, and compile longer.
        "xla_backend_optimization_level": 1,
    }
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # an XLA that has dropped an option
        return {}
    return options
