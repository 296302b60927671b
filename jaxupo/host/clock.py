"""A loop that runs for a given time. It asks the host's clock between slices of its work."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.kernels import in_one_kernel
from jaxupo.compiler.lanes.loops import Carry
from jaxupo.host.callbacks import named, on_host

_WRAP = 2**31  # microseconds
# Longer slices need fewer readings, of some 20 µs each, and end less exactly.
_GROWTH = 16  # of the passes from one slice to the next
_ROUGH = 1 / 16  # of the time. Within it, the readings' own time distorts the rate of passes.
_BITE = 0.8  # of the time that is left, in one slice
_LAST = 0.25  # of the whole time: what is left within this is one last slice


def now() -> int:
    """The clock's reading in microseconds, which wraps around within int32."""
    return time.perf_counter_ns() // 1000 % _WRAP


def later(reading: int, microseconds: float) -> int:
    return (reading + int(microseconds)) % _WRAP


def elapsed(first: int, second: int) -> int:
    """The microseconds between two readings, negative if the second is the earlier."""
    return (second - first + _WRAP // 2) % _WRAP - _WRAP // 2


def timed_loop(
    body: Callable[[Any, Any, Carry], Carry],
    start: Carry,
    deadline: jax.Array,
    portion: Any,
    least_microseconds: jax.Array,
    most: int,
) -> tuple[Carry, jax.Array]:
    """The carry after 1 to `most` passes of `body(number, expected total, carry)`, and their count.

    Args:
        deadline: A reading of the clock.
        portion: Of the time to the deadline, how much this loop takes.
        least_microseconds: What it takes however late it starts.
    """

    def begin() -> tuple[jax.Array, jax.Array]:
        span = on_host(_span, least_microseconds, deadline, 1e6 * portion)
        return span, jnp.array([1, most], jnp.int32)

    def work(done: jax.Array, plan: jax.Array, carry: Carry) -> tuple[jax.Array, Carry]:
        return loops.while_loop(
            lambda now: now[0] < plan[0],
            lambda now: (now[0] + 1, body(now[0], plan[1], now[1])),
            (done, carry),
        )

    def one_slice(state: tuple[Any, ...]) -> tuple[Any, ...]:
        # No kernel can hold the call to the host. It needs `done`, and so waits for the work.
        done, span, plan, carry = state
        done, carry = in_one_kernel(work, done, plan, carry)

        def ask() -> tuple[jax.Array, jax.Array]:
            return span, on_host(_next_slice, most, span[0], span[1], done)

        def go_on() -> tuple[jax.Array, jax.Array]:
            return loops.cond(done < plan[1], ask, lambda: (span, plan))

        return done, *loops.cond(done == 0, begin, go_on), carry

    # The first slice is empty. Outside the loop, XLA would read the clock before `start` is ready.
    first = jnp.int32(0), jnp.zeros(2, jnp.int32), jnp.array([0, 1], jnp.int32), start
    done, _, _, carry = loops.while_loop(lambda state: state[0] < state[2][1], one_slice, first)
    return carry, done


@named
def _span(least: int, deadline: int, millionths: int) -> tuple[int, int]:
    """The reading at which a loop begins, and the microseconds that it may take."""
    began = now()
    return began, max(elapsed(began, deadline) * millionths // 10**6, least)


@named
def _next_slice(most: int, began: int, allowed: int, done: int) -> tuple[int, int]:
    """The pass at which it ends, and the passes expected in all. They are equal for the last."""
    spent = max(elapsed(began, now()), 1)
    left = max(allowed - spent, 0)
    total = min(done + left * done // spent, most)
    if spent < _ROUGH * allowed:
        return min(_GROWTH * done, done + 1 + int(2 * _ROUGH * total), most), most
    until = total if left <= _LAST * allowed else done + 1 + int(_BITE * (total - done))
    return min(until, total, _GROWTH * done), total
