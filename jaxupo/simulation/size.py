"""Refusing a search that needs too much memory."""

import os

import jax

from jaxupo.errors import JaxupoError
from jaxupo.host.devices import memory_bytes
from jaxupo.simulation.task import Shape

LIMIT_VARIABLE = "JAXUPO_MEMORY_LIMIT_GB"
DEFAULT_LIMIT_GB = 8.0
MAX_ITERATIONS = 2**24  # a tree counts visits in float32


def limit_bytes() -> float:
    text = os.environ.get(LIMIT_VARIABLE)
    if not text:
        device = jax.local_devices()[0]
        return max(DEFAULT_LIMIT_GB * 1e9, 0 if device.platform == "cpu" else memory_bytes(device))
    try:
        if float(text) > 0:
            return float(text) * 1e9
    except ValueError:
        pass
    raise JaxupoError(f"{LIMIT_VARIABLE} must be a positive number of gigabytes, not {text!r}.")


def check_fits(
    shape: Shape, lanes: int, float_bytes: int = 4, is_accelerated: bool = False
) -> None:
    """By default the CPU's form, which is the smaller, is checked. A search checks its own."""
    needed, limit = lanes * shape.lane_bytes(is_accelerated, float_bytes), DEFAULT_LIMIT_GB * 1e9
    if needed > limit or os.environ.get(LIMIT_VARIABLE):  # asking the device would start it
        limit = limit_bytes()
    size = (
        f"{lanes:,} tree(s) of {shape.iterations:,} iterations over {shape.num_actions:,} actions"
    )
    if needed > limit:
        raise JaxupoError(
            f"This search needs {needed / 1e9:,.1f} GB of memory, for {size}, and the limit is "
            f"{limit / 1e9:g} GB. Use fewer iterations or trees or a smaller batch, or set the "
            f"environment variable {LIMIT_VARIABLE}."
        )
    if shape.iterations > MAX_ITERATIONS:
        raise JaxupoError(f"One tree takes at most {MAX_ITERATIONS:,} iterations. Use more trees.")
    if lanes > shape.most_lanes(is_accelerated):
        raise JaxupoError(f"{size} pass 2**31 entries in one array. Use a smaller batch.")
