"""How many episodes a device searches at once."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.compiler.kernels import fits_one_kernel
from jaxupo.problem.domain import Domain
from jaxupo.problem.hashing import Stream
from jaxupo.problem.validation import as_state
from jaxupo.search import memory
from jaxupo.search.model import LeafValue, RolloutPolicy, trace_model

_ONE_KERNEL_LANES = 64  # few enough to stay in the cache, and to wait little for the deepest
_MANY_KERNEL_LANES = 256  # enough to hide each kernel's launch
_CPU_BYTES = 128e6
_ACCELERATOR_LANES = 16_384
_ACCELERATOR_SHARE = 0.25  # of the device's memory
_VECTOR = 16  # chunks are whole SIMD vectors where they can be


def largest_chunk(device: Any, episode_bytes: int, trees: int, is_one_kernel: bool) -> int:
    """The most episodes that `device` should search at once, if each takes `episode_bytes`."""
    if device.platform == "cpu":
        lanes, budget = _ONE_KERNEL_LANES if is_one_kernel else _MANY_KERNEL_LANES, _CPU_BYTES
    else:
        capacity = (device.memory_stats() or {}).get("bytes_limit", 4e9)
        lanes, budget = _ACCELERATOR_LANES, _ACCELERATOR_SHARE * capacity
    fitting = min(lanes // trees, int(min(budget, memory.limit_bytes()) // episode_bytes))
    return 1 << max(fitting, 1).bit_length() - 1


def even_chunk(episodes: int, largest: int) -> int:
    """At most `largest`, and no larger than equal chunks need to be."""
    even = math.ceil(episodes / math.ceil(episodes / largest))
    return even if even < _VECTOR else _VECTOR * math.ceil(even / _VECTOR)


def model_fits_one_kernel(
    domain: Domain, policy: RolloutPolicy | None, leaf_value: LeafValue | None, params: Any
) -> bool:
    """Whether the user's functions leave a search able to be one kernel."""

    def call_each(key: jax.Array, params: Any) -> None:
        model, state = trace_model(domain, as_state(domain.reset(key)), policy, leaf_value, params)
        stream, number = Stream.from_key(key), jnp.int32(0)
        calls: list[tuple[Any, ...]] = [(model.step, stream, state, number), (model.legal, state)]
        calls += [(model.policy, stream, state), (model.leaf_value, state, number)]
        for function, *arguments in calls:
            if function is not None:
                lanes = jax.tree.map(lambda x: lax.broadcast(x, (_ONE_KERNEL_LANES,)), arguments)
                fits.append(fits_one_kernel(jax.make_jaxpr(jax.vmap(function))(*lanes).jaxpr))

    fits: list[bool] = []
    jax.eval_shape(call_each, jax.random.key(0, impl="threefry2x32"), params)
    return all(fits)
