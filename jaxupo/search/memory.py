"""How much memory a search needs, and refusing one that needs too much."""

import os

from jaxupo.errors import JaxupoError
from jaxupo.search import action_sets, table, tree
from jaxupo.search.task import Shape

LIMIT_VARIABLE = "JAXUPO_MEMORY_LIMIT_GB"
DEFAULT_LIMIT_GB = 8.0
MAX_ITERATIONS = 2**24  # visits are counted in float32
_MAX_INDEX = 2**31 - 1  # the flat arrays are indexed with int32


def lane_bytes(shape: Shape, has_lists: bool, float_bytes: int = 4) -> int:
    """One tree with its table, trajectories and grouping matrix."""
    nodes, actions = shape.iterations + 1, shape.num_actions
    edges = 2 * float_bytes * tree.edge_count(nodes, actions, has_lists)
    edges += 4 * nodes * (action_sets.word_count(actions) + 3 * has_lists)
    lookup = 4 * (3 * nodes + table.bucket_count(nodes))
    trajectories = 3 * shape.iterations * (shape.depth + 2) * float_bytes
    return (
        (1 + shape.return_tree) * edges
        + lookup
        + trajectories
        + (shape.depth + 1 + float_bytes) * actions**2
    )


def limit_bytes() -> float:
    text = os.environ.get(LIMIT_VARIABLE) or str(DEFAULT_LIMIT_GB)
    try:
        if float(text) > 0:
            return float(text) * 1e9
    except ValueError:
        pass
    raise JaxupoError(f"{LIMIT_VARIABLE} must be a positive number of gigabytes, not {text!r}.")


def check_fits(
    shape: Shape, lanes: int, float_bytes: int = 4, has_lists: bool | None = None
) -> None:
    """Unless `has_lists` is known, the smaller form is checked. The search checks its own."""
    has_lists = shape.suits_lists if has_lists is None else has_lists
    needed, limit = lanes * lane_bytes(shape, has_lists, float_bytes), limit_bytes()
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
    nodes = shape.iterations + 1
    rows = tree.edge_count(nodes, shape.num_actions, has_lists), nodes + table.bucket_count(nodes)
    widest = max(*rows, nodes * action_sets.word_count(shape.num_actions))
    if max(lanes * widest, nodes * shape.num_actions) > _MAX_INDEX:
        raise JaxupoError(f"{size} pass 2**31 entries in one array. Use a smaller batch.")
