"""How many episodes a device searches at once."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.compiler.host import devices
from jaxupo.compiler.lanes.kernels import fits_one_kernel
from jaxupo.problem.domain import Domain
from jaxupo.problem.hashing import Stream
from jaxupo.problem.validation import as_state
from jaxupo.search.guides import Guides
from jaxupo.search.model import trace_model
from jaxupo.search.size import lane_bytes, limit_bytes, most_lanes
from jaxupo.search.task import Shape

_ONE_KERNEL_LANES = 64  # few enough to stay in the cache, and to wait little for the deepest
_MANY_KERNEL_LANES = 256  # enough to hide each kernel's launch
_CPU_BYTES = 128e6
_STATES_HELD = 8  # by one search, in its loops and what they leave behind
_ACCELERATOR_SHARE = 0.25  # of the device's memory
_VECTOR = 16  # chunks are whole SIMD vectors where they can be


def largest_chunk(
    device: Any, shape: Shape, trees: int, state_bytes: int, is_one_kernel: bool
) -> int:
    """The most episodes that `device` should search at once."""
    has_lists = shape.suits_lists and not devices.is_accelerator(device)
    episode_bytes = trees * (
        lane_bytes(shape, has_lists) + _STATES_HELD * shape.workers * state_bytes
    )
    if devices.is_accelerator(device):
        budget = min(_ACCELERATOR_SHARE * devices.memory_bytes(device), limit_bytes())
        fitting = min(most_lanes(shape, has_lists) // trees, int(budget // episode_bytes))
        return max(fitting - fitting % _VECTOR * (fitting > _VECTOR), 1)
    lanes = _ONE_KERNEL_LANES if is_one_kernel else _MANY_KERNEL_LANES
    fitting = min(
        lanes // (trees * shape.workers), int(min(_CPU_BYTES, limit_bytes()) // episode_bytes)
    )
    return 1 << max(fitting, 1).bit_length() - 1


def even_chunk(episodes: int, largest: int) -> int:
    """At most `largest`, and no larger than equal chunks need to be."""
    even = math.ceil(episodes / math.ceil(episodes / largest))
    return even if even < _VECTOR else _VECTOR * math.ceil(even / _VECTOR)


def state_bytes(domain: Domain) -> int:
    state = jax.eval_shape(lambda: as_state(domain.reset(jax.random.key(0, impl="threefry2x32"))))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))


def model_fits_one_kernel(domain: Domain, guides: Guides, params: Any) -> bool:
    """Whether the user's functions leave a search able to be one kernel."""

    def call_each(key: jax.Array, params: Any) -> None:
        model, state = trace_model(domain, as_state(domain.reset(key)), guides, params)
        stream, number = Stream.from_key(key), jnp.int32(0)
        calls: list[tuple[Any, ...]] = [(model.step, stream, state, number), (model.legal, state)]
        calls += [
            (model.policy, stream, state),
            (model.leaf_value, state, number),
            (model.prior, state),
        ]
        for function, *arguments in calls:
            if function is not None:
                lanes = jax.tree.map(lambda x: lax.broadcast(x, (_ONE_KERNEL_LANES,)), arguments)
                fits.append(fits_one_kernel(jax.make_jaxpr(jax.vmap(function))(*lanes).jaxpr))

    fits: list[bool] = []
    jax.eval_shape(call_each, jax.random.key(0, impl="threefry2x32"), params)
    return all(fits)
