"""Questions about pyRDDLGym's expressions."""

from typing import Any, NamedTuple

DELTAS = ("KronDelta", "DiracDelta")  # distributions in name only


class Uses(NamedTuple):
    """What an expression depends on.

    Attributes:
        names: Of the fluents, non-fluents and objects in it.
        variables: Those that it leaves free.
    """

    names: frozenset[str]
    variables: frozenset[str]
    is_random: bool


class UseFinder:
    """Finds an expression's `Uses`, and remembers those of its parts."""

    def __init__(self) -> None:
        self._found: dict[Any, Uses] = {}

    def __call__(self, expression: Any) -> Uses:
        if expression not in self._found:
            words, bound, inner = _parts(expression)
            uses = list(map(self, inner))
            variables = {word for word in words if word.startswith("?")}
            kind, op = expression.etype
            self._found[expression] = Uses(
                frozenset(words - variables).union(*(use.names for use in uses)),
                frozenset(variables).union(*(use.variables for use in uses)) - bound,
                (kind.startswith("random") and op not in DELTAS) or any(u.is_random for u in uses),
            )
        return self._found[expression]


def _parts(expression: Any) -> tuple[set[str], set[str], list[Any]]:
    """The words directly in an expression, the variables that it binds, and its subexpressions."""
    words: set[str] = set()
    bound, inner, waiting = set(), [], [expression.args]
    while waiting:
        part = waiting.pop()
        if hasattr(part, "etype"):
            inner.append(part)
        elif isinstance(part, tuple) and len(part) == 2 and part[0] == "typed_var":
            bound.add(part[1][0])
        elif isinstance(part, tuple | list):
            waiting += part
        elif isinstance(part, str):
            words.add(part)
    return words, bound, inner
