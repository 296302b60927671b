"""A loop that runs for a given time. It asks the host's clock between slices of its work."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.kernels import in_one_kernel, stays_on_one_cpu
from jaxupo.compiler.lanes.loops import Carry

_WRAP = 2**31  # microseconds
_GROWTH = 12  # of the passes from one slice to the next, since a short one gives a rough rate
_BITE = 0.8  # of the time that is left, in one slice
_LAST = 0.25  # of the whole time: what is left within this is one last slice


class _Schedule(NamedTuple):
    """Each is an int32 scalar.

    Attributes:
        began: The clock's microseconds at the start.
        until: The pass at which the next slice ends.
        total: The passes expected in all. The slice is the last if it ends there.
    """

    began: Any
    until: Any
    total: Any


def timed_loop(
    body: Callable[[Any, Any, Carry], Carry],
    start: Carry,
    seconds: jax.Array,
    first: int,
    most: int,
    salt: jax.Array,
    since: Any,
    portion: Any,
) -> tuple[Carry, jax.Array, jax.Array]:
    """`body(number, expected total, carry)` from `first` to `most` times.

    It gives the carry, the number of passes, and the reading from which the time counted.

    Args:
        salt: Any scalar that differs from call to call, or XLA might read the clock once for all.
        since: Such a reading from an earlier loop, or −1 to count from now.
        portion: Of the `seconds` that are left when this loop starts, how much it takes.
    """

    def ask(began: Any, done: Any) -> _Schedule:
        # One array each way, as every further one costs the call tens of microseconds.
        parts = jnp.stack(
            [
                jnp.asarray(x).astype(jnp.int32)
                for x in (began, done, 1e6 * seconds, salt, since, 1e6 * portion)
            ]
        )
        return _Schedule(*_on_host(functools.partial(_schedule, first, most), parts))

    def work(done: jax.Array, plan: _Schedule, carry: Carry) -> tuple[jax.Array, Carry]:
        return loops.while_loop(
            lambda now: now[0] < plan.until,
            lambda now: (now[0] + 1, body(now[0], plan.total, now[1])),
            (done, carry),
        )

    def one_slice(now: tuple[jax.Array, _Schedule, Carry]) -> tuple[jax.Array, _Schedule, Carry]:
        # No kernel can hold the call to the host. It needs `done`, and so waits for the work.
        (done, carry), plan = in_one_kernel(work, *now), now[1]
        later = loops.cond(done < plan.total, lambda: ask(plan.began, done), lambda: plan)
        return done, later, carry

    # The first slice is empty. Outside the loop, XLA would read the clock before `start` is ready.
    zero = jnp.int32(0)
    done, plan, carry = loops.while_loop(
        lambda now: now[0] < now[1].total, one_slice, (zero, _Schedule(zero, zero, zero + 1), start)
    )
    return carry, done, jnp.where(since < 0, plan.began, since)


def _on_host(function: Callable[[Any], np.ndarray], parts: jax.Array) -> jax.Array:
    answer = jax.ShapeDtypeStruct((3,), np.int32)
    if is_accelerated() or not stays_on_one_cpu():
        return jax.pure_callback(function, answer, parts)

    def in_place(context: Any, out: Any, parts: Any) -> None:
        np.asarray(out)[...] = function(np.asarray(parts))

    return buffer_callback(in_place, answer)(parts)  # in a tenth of the other's time


def _schedule(first: int, most: int, parts: Any) -> np.ndarray:
    """The next `_Schedule`, as int32[3]."""
    now, (began, done, allowed, _, since, portion) = (
        _microseconds() % _WRAP,
        np.asarray(parts).tolist(),
    )
    if not done:
        return np.array([now, min(first, most), most], np.int32)
    spent = max((now - began) % _WRAP, 1)
    allowed = (allowed - (0 if since < 0 else (began - since) % _WRAP)) * portion // 10**6
    left = max(allowed - spent, 0)
    total = min(done + left * done // spent, most)
    until = total if left <= _LAST * allowed else done + 1 + int(_BITE * (total - done))
    return np.array([began, min(until, total, _GROWTH * done), total], np.int32)


def _microseconds() -> int:
    return time.perf_counter_ns() // 1000
