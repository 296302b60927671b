"""How much memory a search needs, and refusing one that needs too much."""

import os

import jax

from jaxupo.compiler.host.devices import memory_bytes
from jaxupo.errors import JaxupoError
from jaxupo.search import action_sets
from jaxupo.search.task import Shape
from jaxupo.search.tree import storage, table

LIMIT_VARIABLE = "JAXUPO_MEMORY_LIMIT_GB"
DEFAULT_LIMIT_GB = 8.0
MAX_ITERATIONS = 2**24  # visits are counted in float32
_QUICKEST_SECONDS = 2e-7  # that an iteration takes in a search on its own
_BYTES_A_SECOND = 2e8  # of nodes: clearing them then takes a few percent of the time
_MOST_TIMED_BYTES = 5e8
_MAX_INDEX = 2**31 - 1  # the flat arrays are indexed with int32


def lane_bytes(shape: Shape, has_lists: bool, float_bytes: int = 4) -> int:
    """One tree with its table, trajectories and grouping matrix."""
    nodes, actions = shape.nodes, shape.num_actions
    if shape.workers > 1:  # a graph, with its copies
        return 32 * float_bytes * max(shape.iterations, 4 * shape.workers) + 4 * actions**2
    edges = 2 * float_bytes * storage.edge_count(nodes, actions, has_lists)
    edges += (
        4 * nodes * (action_sets.word_count(actions) + 3 * has_lists + actions * shape.has_prior)
    )
    lookup = 4 * (3 * nodes + table.bucket_count(nodes))
    trajectories = 3 * shape.iterations * (shape.depth + 2) * float_bytes
    return (
        (1 + shape.return_tree + 3 * shape.remembers) * edges
        + lookup
        + trajectories
        + 4 * actions**2
    )


def timed_sizes(seconds: float, capacity: int | None, node_bytes: int) -> tuple[int, int]:
    """Room for the iterations and the nodes of a search that takes this long."""
    iterations = min(max(int(seconds / _QUICKEST_SECONDS), capacity or 1), MAX_ITERATIONS)
    affordable = int(min(seconds * _BYTES_A_SECOND, _MOST_TIMED_BYTES) // node_bytes)
    return iterations, capacity or max(min(affordable, iterations), 1)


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


def most_lanes(shape: Shape, has_lists: bool) -> int:
    """With more, an array would have more entries than an index can reach."""
    nodes = shape.nodes
    rows = (
        storage.edge_count(nodes, shape.num_actions, has_lists),
        nodes + table.bucket_count(nodes),
    )
    return _MAX_INDEX // max(*rows, nodes * action_sets.word_count(shape.num_actions))


def check_fits(
    shape: Shape, lanes: int, float_bytes: int = 4, has_lists: bool | None = None
) -> None:
    """Unless `has_lists` is known, the smaller form is checked. The search checks its own."""
    has_lists = shape.suits_lists if has_lists is None else has_lists
    needed, limit = lanes * lane_bytes(shape, has_lists, float_bytes), DEFAULT_LIMIT_GB * 1e9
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
    origins = shape.nodes * shape.num_actions
    if lanes > most_lanes(shape, has_lists) or origins > _MAX_INDEX:
        raise JaxupoError(f"{size} pass 2**31 entries in one array. Use a smaller batch.")
