"""Keeping whole decisions to their time, of which a search's loops are only a part."""

import itertools
import warnings
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.host import clock
from jaxupo.host.callbacks import named, on_host

_AIM = 0.98  # of the time. The rest is for calling the program, which no reading covers.
_FIRST_RESERVE = 0.05
_LEAST_GAIN = 0.2  # of an error, on the reserve. Less is steadier, and slower to adapt.
_LARGEST_ERROR = 0.5  # so that one interruption cannot starve the next decisions
_TOLERANCE = 1.1
_STREAK = 3  # late decisions in a row, which a busy machine seldom causes
_PLAINLY_LATE = 0.1  # seconds: one such decision is enough, if that is also twice its time
_LARGE = 2**16  # entries, from which writing a result takes noticeable time

_numbers = itertools.count()
_timers: "weakref.WeakValueDictionary[int, Timer]" = weakref.WeakValueDictionary()


class Deadline(NamedTuple):
    """Each is int32.

    Attributes:
        reading: The clock's, at which a decision's loops end.
        microseconds: The time of the whole decision.
    """

    reading: jax.Array
    microseconds: jax.Array


class Timer:
    """Gives each decision of one planner a deadline for its loops, and warns once if it is late.

    It learns what share of the time to reserve for the work after the loops.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds, self._reserve = seconds, _FIRST_RESERVE
        self._decisions, self._late, self._has_warned = 0, 0, False
        self.microseconds = round(1e6 * seconds)
        self._number: int | None = None

    def handle(self) -> np.ndarray:
        """int32[2], by which a saved program finds this timer for as long as it exists."""
        if self._number is None:
            self._number = next(_numbers)
            _timers[self._number] = self
        return np.array([self._number, self.microseconds], np.int32)

    def begin(self, salt: int) -> tuple[int, int]:
        began = clock.now()
        return began, clock.later(began, 1e6 * self._seconds * (_AIM - self._reserve))

    def end(self, began: int, salt: int) -> tuple[int, int]:
        taken = clock.elapsed(began, clock.now()) / 1e6
        self._decisions += 1
        error = min(taken / self._seconds - _AIM, _LARGEST_ERROR)
        gain = max(1 / self._decisions, _LEAST_GAIN)
        self._reserve = min(max(self._reserve + gain * error, 0), 1)
        self._late = self._late + 1 if taken > _TOLERANCE * self._seconds else 0
        is_plain = taken > self._seconds + max(self._seconds, _PLAINLY_LATE)
        if (self._late >= _STREAK or is_plain) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"A decision took {taken:.3g} s, though seconds is {self._seconds:g}. Raise "
                "seconds, or make the least work of a decision smaller: a shorter lookahead, fewer "
                "trees or actions, a smaller batch or capacity, or agent='paired'.",
                stacklevel=1,
            )
        return 0, 0


def start(timer: Timer | jax.Array, salt: jax.Array) -> tuple[jax.Array, Deadline]:
    """The clock's reading and the deadline, once the scalar `salt` is known.

    Args:
        timer: Or its traced `handle`.
    """

    def read(inputs: tuple[jax.Array, jax.Array], _: None) -> jax.Array:
        salts, numbers = inputs
        if isinstance(timer, Timer):
            readings = on_host(timer.begin, salts[0])
        else:
            readings = on_host(_begin, numbers[0], salts[0])
        return jnp.broadcast_to(readings[:, None], (2, len(salts)))

    number, microseconds = _parts(timer)
    began, deadline = over_lanes(read, (salt, number))
    return began, Deadline(deadline, microseconds)


def stop(timer: Timer | jax.Array, began: jax.Array, salt: jax.Array, results: Any) -> jax.Array:
    """An int32 0, once the scalar `salt` and the large arrays among `results` are known."""

    def read(inputs: tuple[Any, ...], _: None) -> jax.Array:
        began, salts, numbers, large = inputs
        if isinstance(timer, Timer):
            zeros = on_host(timer.end, began[0], salts[0], after=large)
        else:
            zeros = on_host(_end, numbers[0], began[0], salts[0], after=large)
        return jnp.broadcast_to(zeros[0], began.shape)

    large = [leaf for leaf in jax.tree.leaves(results) if leaf.size >= _LARGE]
    return over_lanes(read, (began, salt, _parts(timer)[0], large))


def _parts(timer: Timer | jax.Array) -> tuple[jax.Array, jax.Array]:
    if isinstance(timer, Timer):
        return jnp.int32(0), jnp.int32(timer.microseconds)
    return timer[0], timer[1]


@named
def _begin(number: int, salt: int) -> tuple[int, int]:
    return _timers[number].begin(salt)


@named
def _end(number: int, began: int, salt: int) -> tuple[int, int]:
    return _timers[number].end(began, salt)


def after(reading: jax.Array, arrays: Any) -> Any:
    """`arrays`, which XLA cannot fill before the scalar `reading` is taken. None is negative."""
    return jax.tree.map(lambda x: lax.select(reading < 0, jnp.ones_like(x), x), arrays)
