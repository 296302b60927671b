"""Checks on the lists that describe an instance. Scalars are checked by `jaxupo.checks`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxupo import JaxupoError, checks

Item = TypeVar("Item")

MAX_CELLS = 256  # steps are unrolled over cells, so compile time grows with their number


def items(
    name: str, values: Any, check: Callable[[str, Any], Item], length: int | None = None
) -> list[Item]:
    """`values` as a list, each item passed through `check(name, item)`."""
    is_array = isinstance(values, np.ndarray | jax.Array) and values.ndim > 0
    if not is_array and not isinstance(values, list | tuple | range | set):
        raise JaxupoError(f"{name} must be a list, not {values!r}.")
    if length is not None and len(values) != length:
        raise JaxupoError(f"{name} must have {length} items, not {len(values)}.")
    return [check(f"{name}[{place}]", value) for place, value in enumerate(values)]


def indices(name: str, values: Any, size: int, length: int | None = None) -> list[int]:
    """A list of whole numbers from 0 to size − 1."""
    return items(
        name, values, lambda at, value: checks.whole_number(at, value, 0, size - 1), length
    )


def pairs(name: str, values: Any, size: int) -> list[list[int]]:
    """A list of [i, j], each from 0 to size − 1."""
    return items(name, values, lambda at, pair: indices(at, pair, size, length=2))
