"""Factored action spaces, with Gymnasium's names and meanings."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.errors import JaxupoError
from jaxupo.problem import checks
from jaxupo.problem.changes import MAX_CHANGES, Allowed, Changes

_MOST_VALUES = 2**24  # in all parts together, with each as wide as the widest


class Factored:
    """An array of parts, each of which takes one of a few values that have no order."""

    shape: tuple[int, ...]
    nvec: Any
    start: Any
    default: Any
    dtype: Any
    mask: Any

    @functools.cached_property
    def changes(self) -> Changes:
        """A constant mask leaves out the changes that it forbids."""
        possible = np.arange(self.nvec.max())[None] < self.nvec.reshape(-1, 1)
        if isinstance(self.mask, np.ndarray):
            possible &= self._table(self.mask)
        return Changes((self.default - self.start).ravel(), possible)

    def allowed(self, state: Any) -> Allowed:
        """What the mask leaves in a state. Constants stay NumPy arrays."""
        if self.mask is None or isinstance(self.mask, np.ndarray):
            return self.changes.allowed(self.changes.possible)
        given = self.mask(state) if callable(self.mask) else self.mask
        return self.changes.allowed(self._table(self._checked_mask(given)))

    def as_action(self, values: jax.Array) -> jax.Array:
        """From each part's value int32[P], counted from 0."""
        values = values.reshape(self.shape)
        values = values + self.start.astype(np.int32) if self.start.any() else values
        return values.astype(jax.dtypes.canonicalize_dtype(self.dtype))

    def as_values(self, action: jax.Array) -> jax.Array:
        """The inverse of `as_action`."""
        return (action.astype(np.int32) - self.start.astype(np.int32)).ravel()

    def _finish(self, nvec: np.ndarray, start: np.ndarray, default: Any) -> None:
        """Checks and stores what both kinds have."""
        name = type(self).__name__
        if ((nvec - 1).sum() > MAX_CHANGES and self.mask is None) or (
            nvec.size * nvec.max() > _MOST_VALUES
        ):
            raise too_many_changes(f"This {name}", int((nvec - 1).sum()))
        default = _whole_numbers(f"A {name}'s default", default, nvec.shape)
        if ((default < start) | (default >= start + nvec)).any():
            raise JaxupoError(f"A {name}'s default must be one of its actions, not {default}.")
        dtype = _checked_dtype(name, self.dtype, start.min(), (start + nvec).max() - 1)
        fields = {"shape": nvec.shape, "nvec": nvec, "start": start, "default": default}
        vars(self).update(fields, dtype=dtype)
        if self.mask is not None and not callable(self.mask):
            vars(self)["mask"] = self._checked_mask(self.mask)
        if len(self.changes) > MAX_CHANGES:
            raise too_many_changes(f"This {name}", len(self.changes))
        if not self.changes.possible.any(axis=1).all():
            raise JaxupoError(f"A {name}'s mask leaves a part no value. Allow one for each part.")

    def _checked_mask(self, given: Any) -> Any:
        """bool[*shape, K], or for a MultiBinary also bool[*shape]."""
        full = *self.shape, int(self.nvec.max())
        xp = jnp if any(map(checks.is_traced, jax.tree.leaves(given))) else np
        try:
            mask = xp.asarray(_padded(xp, given, self.nvec, full[-1]))
        except (TypeError, ValueError):
            mask = np.zeros(0)
        shapes = [self.shape, full] if isinstance(self, MultiBinary) else [full]
        if mask.dtype != bool or mask.shape not in shapes:
            found = jax.tree.map(lambda x: f"{np.result_type(x)}{list(np.shape(x))}", given)
            raise JaxupoError(
                f"A {type(self).__name__}'s mask must be "
                f"{' or '.join(f'bool{list(shape)}' for shape in shapes)}, true where a value is "
                f"allowed, not {str(found)[:120]}. Write it for one state, and use .astype(bool)."
            )
        return mask if xp is jnp else mask.copy()

    def _table(self, mask: Any) -> Any:
        """bool[P, K]"""
        if mask.shape == self.shape:
            mask = mask[..., None] | np.array([True, False]).reshape(*[1] * mask.ndim, 2)
        return mask.reshape(self.nvec.size, -1)


@dataclasses.dataclass(frozen=True, eq=False)
class MultiBinary(Factored):
    """The arrays of one shape whose entries are each 0 or 1. Their combinations are never listed.

    >>> switches = MultiBinary(40)
    >>> repairs = MultiBinary((4, 10), mask=lambda state: state["is_broken"])

    A rule that ties several parts together goes into the domain's `is_legal`.

    Attributes:
        n: The number of parts, or their shape.
        mask: bool[*shape], true where a part may be 1, or a function `state -> that`. With a last
            axis of 2 it says whether a part may be 0 and whether it may be 1.
        dtype: An integer type or bool. As in Gymnasium, it is int8 by default.
        default: The action that does nothing, from which plans start: a number or an array.
    """

    n: Any
    _: dataclasses.KW_ONLY
    mask: Any = None
    dtype: Any = np.int8
    default: Any = 0

    def __post_init__(self) -> None:
        lengths = self.n if isinstance(self.n, tuple | list) or np.ndim(self.n) == 1 else [self.n]
        shape = tuple(checks.whole_number("A MultiBinary's n", each, 1) for each in lengths)
        if math.prod(shape) > _MOST_VALUES:
            raise too_many_changes("This MultiBinary", math.prod(shape))
        self._finish(np.full(shape, 2), np.zeros(shape, int), self.default)


@dataclasses.dataclass(frozen=True, eq=False)
class MultiDiscrete(Factored):
    """The integer arrays whose entry i is one of `nvec[i]` categories, which have no order.

    >>> controller = MultiDiscrete([5, 2, 2])
    >>> jobs = MultiDiscrete([21] * 10, mask=lambda state: state["may_run"], default=20)

    Their combinations are never listed. A rule that ties several parts together goes into the
    domain's `is_legal`. For whole numbers that do have an order, use a `Box`.

    Attributes:
        nvec: The number of values of each part, as an array of the action's shape.
        dtype: An integer type.
        start: Each part's first value: a number or an array.
        mask: bool[*shape, max(nvec)], true where a part may take a value, counted from `start`,
            or a function `state -> that`. It may also be a tuple with a bool array for each part.
        default: The action that does nothing, from which plans start. By default it is `start`.
    """

    nvec: Any
    dtype: Any = np.int32
    _: dataclasses.KW_ONLY
    start: Any = 0
    mask: Any = None
    default: Any = None

    def __post_init__(self) -> None:
        nvec = _whole_numbers("A MultiDiscrete's nvec", self.nvec)
        if not nvec.size or nvec.min() < 1:
            raise JaxupoError(
                f"A MultiDiscrete's nvec must give one or more parts at least one value each, such "
                f"as [3, 2], not {self.nvec!r}."
            )
        start = 0 if self.start is None else self.start
        start = _whole_numbers("A MultiDiscrete's start", start, nvec.shape)
        self._finish(nvec, start, start if self.default is None else self.default)


def too_many_changes(subject: str, count: int) -> JaxupoError:
    return JaxupoError(
        f"{subject} has {count:,} ways to change one part of an action, and the limit is "
        f"{MAX_CHANGES:,}. Use fewer parts, or fewer values for each."
    )


def _whole_numbers(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    try:
        array = np.array(value)
        if (array.dtype.kind in "biu" or not array.size) and shape in (None, array.shape or shape):
            return np.broadcast_to(array.astype(int), array.shape if shape is None else shape)
    except (TypeError, ValueError):
        pass
    wanted = "an array of them" if shape is None else f"an array of them of shape {shape}"
    raise JaxupoError(f"{name} must be a constant whole number or {wanted}, not {value!r}.")


def _checked_dtype(name: str, given: Any, least: int, most: int) -> np.dtype:
    try:
        dtype = np.dtype(given)
        ends = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        if max(ends[0], -(2**31)) <= least and most <= min(ends[1], 2**31 - 1):
            return dtype
    except (TypeError, ValueError):
        pass
    raise JaxupoError(
        f"A {name}'s dtype must be an integer type or bool that holds {least} to {most}, within 32 "
        f"bits, not {given!r}."
    )


def _padded(xp: Any, mask: Any, nvec: np.ndarray, width: int) -> Any:
    """Gymnasium's form, a tuple with an array for each part, as one array."""
    if not isinstance(mask, tuple | list) or nvec.ndim != 1 or len(mask) != len(nvec):
        return mask
    if any(np.shape(row) != (count,) for row, count in zip(mask, nvec, strict=True)):
        return mask
    return xp.stack([xp.pad(xp.asarray(row), (0, width - len(row))) for row in mask])
