"""Fitting an evaluation to the hardware."""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from jaxupo.search import memory

_CPU_LANES = 256  # enough to hide each kernel's launch, few enough to stay in the cache
_CPU_BYTES = 128e6
_ACCELERATOR_LANES = 16_384
_ACCELERATOR_SHARE = 0.25  # of the device's memory


def chunk_size_for(device: Any, episode_bytes: int, trees: int) -> int:
    """How many episodes one device should search at once, if each takes `episode_bytes`."""
    if device.platform == "cpu":
        lanes, budget = _CPU_LANES, _CPU_BYTES
    else:
        capacity = (device.memory_stats() or {}).get("bytes_limit", 4e9)
        lanes, budget = _ACCELERATOR_LANES, _ACCELERATOR_SHARE * capacity
    fitting = min(lanes // trees, int(min(budget, memory.limit_bytes()) // episode_bytes))
    return 1 << max(fitting, 1).bit_length() - 1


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
    }
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # an XLA that has dropped an option
        return {}
    return options
