"""The finished tree, for people."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxupo.errors import JaxupoError
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable


@exportable("Tree")
class Tree(NamedTuple):
    """A search tree of M rows, usually iterations + 1. With `trees=K` arrays have a first axis K.

    Node 0 is the root. Iteration i adds node i + 1, unless its descent reached the end of play.

    Attributes:
        parent: int32[M], or −1 for the root and for unused rows. With transpositions, the first
            parent that led to the node.
        action: int32[M], the parent's action that led to the node, or −1.
        visits: int32[M, A]
        q_values: float[M, A], 0 where unvisited. In a game they are player 0's.
    """

    parent: jax.Array
    action: jax.Array
    visits: jax.Array
    q_values: jax.Array

    def to_graphviz(self, action_names: Sequence[str] | None = None, min_visits: int = 1) -> str:
        """The tree in Graphviz's DOT language: states are circles, and actions boxes.

        Args:
            action_names: Such as `domain.action_names`. By default, numbers.
            min_visits: Leave out actions visited less often, and all below them.
        """
        parent, action, visits, q_values = map(np.asarray, self)
        if parent.ndim != 1:
            raise JaxupoError(
                "This is a batch of trees. Pick one: jax.tree.map(lambda x: x[0], tree)"
            )
        shown = visits >= checks.whole_number("min_visits", min_visits, 1)
        lines = []
        for node in range(len(parent)):  # a parent always comes before its children
            if node > 0:
                if parent[node] < 0 or not shown[parent[node], action[node]]:
                    shown[node] = False
                    continue
                lines.append(f"n{parent[node]}a{action[node]} -> n{node} [style=dashed]")
            lines.append(f'n{node} [shape=circle, label="{node}"]')
            for taken in np.flatnonzero(shown[node]).tolist():
                name = _quoted(str(taken if action_names is None else action_names[taken]))
                label = rf"{name}\nn = {visits[node, taken]}\nQ = {q_values[node, taken]:.4g}"
                lines.append(f'n{node}a{taken} [shape=box, label="{label}"]')
                lines.append(f"n{node} -> n{node}a{taken}")
        return "digraph tree {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _quoted(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    return escaped.replace("\n", "\\n")
