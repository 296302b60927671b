"""The parts of a factored action, and the priorities from which their values follow.

A change gives one part a value other than its default, and has a priority from −1 to 1. A part
takes its allowed change of the highest priority, if that is positive or its default is not allowed.
So the values of a part have no order, and a plan stays meaningful in states where some are masked.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# With more, a priority and its place would not fit into one int32, and plans would take gigabytes.
MAX_CHANGES = 2**18
WANTED = np.float32(0.5)  # the priority of a change that an action makes. The others get minus it.
FORCED = 2.0  # as a part's priority: its default is not allowed. Minus it: no change is.


class Allowed(NamedTuple):
    """What masks leave in one state: bool[E] for the changes, and bool[P] for the defaults."""

    changes: Any
    defaults: Any


class Changes:
    """The E changes of P parts. Values count from 0 here.

    Args:
        default: int[P]
        possible: bool[P, K], the values that each part can ever take.

    Attributes:
        part, value: int32[E], of each change, in the order of the parts.
        slots: int[P, W], each part's changes, padded with −1.
    """

    def __init__(self, default: np.ndarray, possible: np.ndarray) -> None:
        self.default, self.possible = default.astype(np.int32), possible
        is_change = possible & (np.arange(possible.shape[1])[None] != default[:, None])
        self.part, self.value = (each.astype(np.int32) for each in np.nonzero(is_change))
        self.slots = grouped(self.part, len(default))

    @classmethod
    def joined(cls, several: Sequence["Changes"]) -> "Changes":
        width = max(each.possible.shape[1] for each in several)
        tables = [np.pad(x.possible, [(0, 0), (0, width - x.possible.shape[1])]) for x in several]
        return cls(np.concatenate([each.default for each in several]), np.concatenate(tables))

    def __len__(self) -> int:
        return len(self.part)

    def allowed(self, mask: Any) -> Allowed:
        """From bool[P, K]. A NumPy array gives NumPy arrays."""
        places = np.arange(self.possible.size).reshape(self.possible.shape)
        own = places[np.arange(len(places)), self.default]
        flat = mask.ravel()
        defaults = rows_at(flat, own) & self.possible.ravel()[own]
        return Allowed(rows_at(flat, places[self.part, self.value]), defaults)

    def has_room(self, allowed: Allowed) -> Any:
        """Whether every part has some value that is allowed."""
        return (allowed.defaults | rows_at(allowed.changes, self.slots, False).any(axis=1)).all()

    def best(self, x: jax.Array, allowed: Allowed) -> tuple[jax.Array, jax.Array]:
        """Each part's first change int32[P], or its default if it has none, and its priority."""
        ranked = jnp.where(allowed.changes, jnp.where(x > -1, jnp.minimum(x, 1), -1), -FORCED)
        value: Any
        priorities, values = rows_at(ranked, self.slots, -FORCED), self._value_table
        if values.shape[1] == 1:
            priority, value = priorities[:, 0], values[:, 0]
        else:
            priority = priorities.max(axis=1)
            value = jnp.where(priorities == priority[:, None], values, np.int32(2**31 - 1)).min(1)
        has_change = priority > -FORCED
        priority = jnp.where(has_change & ~allowed.defaults, FORCED, priority)
        return jnp.where(has_change, value, self.default), priority

    def wanted(self, x: jax.Array, allowed: Allowed) -> jax.Array:
        """int32[P]: the values that the priorities float32[E] ask for."""
        value, priority = self.best(x, allowed)
        return jnp.where(priority > 0, value, self.default)

    def values(self, is_made: jax.Array) -> jax.Array:
        """int32[P], from bool[E] with at most one change for each part."""
        steps = jnp.where(is_made, self.value - self.default[self.part], 0)
        rows = rows_at(steps, self.slots, 0)
        return self.default + (rows[:, 0] if rows.shape[1] == 1 else rows.sum(1, np.int32))

    def priorities(self, values: jax.Array) -> jax.Array:
        """float32[E] that ask for the values int[P]."""
        return jnp.where(rows_at(values, self.part) == self.value, WANTED, -WANTED)

    @functools.cached_property
    def _value_table(self) -> np.ndarray:
        return np.append(self.value, np.int32(0))[self.slots]


def grouped(owners: np.ndarray, count: int) -> np.ndarray:
    """int[count, W]: the places at which `owners` holds each number, padded with −1. W is not 0."""
    sizes = np.bincount(owners, minlength=count)
    columns = np.arange(sizes.max(initial=1))[None]
    places = np.append(np.argsort(owners, kind="stable"), -1)
    return places[
        np.where(columns < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + columns, -1)
    ]


def rows_at(array: Any, slots: np.ndarray, padding: Any = 0) -> Any:
    """A flat array's entries at constant `slots`, in their shape, with `padding` at each −1."""
    xp = np if isinstance(array, np.ndarray) else jnp
    if not len(array):
        return xp.full(slots.shape, padding, array.dtype)
    if np.array_equal(slots.ravel(), np.arange(len(array))):
        return array.reshape(slots.shape)
    places = np.maximum(slots, 0).astype(np.uint32).ravel()
    found = array[places] if xp is np else array.at[places].get(mode="promise_in_bounds")
    if (slots < 0).any():
        found = xp.where(slots.ravel() >= 0, found, np.asarray(padding, array.dtype))
    return found.reshape(slots.shape)
