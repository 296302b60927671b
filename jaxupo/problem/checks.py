"""Checks on users' arguments. Traced values have no number yet, so only their shape is checked."""

import math
import sys
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxupo.errors import JaxupoError, unknown_name

MAX_HORIZON = 1_000_000


def is_traced(value: object) -> bool:
    jax = sys.modules.get("jax")  # the command checks its arguments before it imports JAX
    return jax is not None and isinstance(value, jax.core.Tracer)


def is_jax_array(value: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.Array)


def _range_text(low: float, high: float) -> str:
    if high < math.inf:
        return f" from {low:,} to {high:,}"
    return f" of at least {low:,}" if low > -math.inf else ""


def _is_scalar(value: Any, kinds: str) -> bool:
    if isinstance(value, int | float | np.generic | np.ndarray):
        value = np.asarray(value)
    elif not is_jax_array(value):
        return False
    return value.ndim == 0 and getattr(value.dtype, "kind", "?") in kinds


def whole_number(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    """`value` as an int within [low, high]. It cannot be traced."""
    if is_traced(value):
        raise JaxupoError(
            f"{name} shapes the compiled program, so pass a Python int, not a tracer."
        )
    if not _is_scalar(value, "iu") or not low <= value <= high:
        raise JaxupoError(f"{name} must be a whole number{_range_text(low, high)}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """`value` as a finite float within [low, high], or unchanged if it is a traced scalar."""
    if _is_scalar(value, "iuf"):
        if is_traced(value):
            return value
        if math.isfinite(value) and low <= value <= high:
            return float(value)
    raise JaxupoError(f"{name} must be a finite number{_range_text(low, high)}, not {value!r}.")


def probability(name: str, value: Any) -> Any:
    return number(name, value, 0, 1)


def flag(name: str, value: Any) -> Any:
    """`value` as a bool, or unchanged if it is a traced boolean scalar."""
    if not _is_scalar(value, "b"):
        raise JaxupoError(f"{name} must be true or false, not {value!r}.")
    return value if is_traced(value) else bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """`value` as it is spelled in `choices`."""
    spelled = value.strip().lower().replace("_", "-") if isinstance(value, str) else ""
    if spelled not in choices:
        raise unknown_name(name, value, choices)
    return spelled
