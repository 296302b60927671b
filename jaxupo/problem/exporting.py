"""Registering pytree types with `jax.export`, so that exported functions of them can be saved."""

import collections
import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxupo.errors import JaxupoError

Class = TypeVar("Class", bound=type)

EXPORTABLE: dict[str, type] = {}  # by the name that each was registered under


def exportable(
    name: str,
    to_json: Callable[[Any], Any] = lambda value: value,
    from_json: Callable[[Any], Any] = lambda value: value,
) -> Callable[[Class], Class]:
    """A decorator for a NamedTuple, or for a dataclass that is already registered as a pytree.

    Args:
        name: Saved files hold it, so it must stay when the class is moved or renamed.
        to_json, from_json: Turn a dataclass's static field into plain values, and back.
    """

    def register(kind: Class) -> Class:
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=f"jaxupo.{name}")
        else:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=f"jaxupo.{name}",
                serialize_auxdata=lambda static: json.dumps(list(map(to_json, static))).encode(),
                deserialize_auxdata=lambda text: tuple(map(from_json, json.loads(text))),
            )
        EXPORTABLE[name] = kind
        return kind

    return register


# The types in the memories of planners that 0.3 saved. Such a file loads only if they are known.
_SAVED_BY_0_3 = {
    "Continuation": "steps excess readmits",
    "Graph": "rows nodes stream cursor sequence useful bit_counts",
    "GraphMemory": "graph pool trend",
    "HalvingRoot": "q waiting played number places lowest floor continuation",
    "Log": "actions values marks",
    "Memory": "state steps_left stream iterations last_node rows origins fingerprints root log "
    "logits",
    "MenuMemory": "search state steps_left seed",
    "MpcMemory": "sequences learned pool",
    "Nodes": "table counts scenarios q signatures actions",
    "Pool": "state steps_left iterations visits mean variance",
    "Rows": "owners scenarios kinds rewards successors intercepts slopes actions",
    "Stream": "low high",
    "Trend": "fall simulated lead",
    "UcbRoot": "base slope untried squares",
    "Useful": "flags actions",
}
for _name, _fields in _SAVED_BY_0_3.items():
    exportable(_name)(collections.namedtuple(_name, _fields))


def check_is_fixed(what: str, size: Any) -> None:
    """Refuse a symbolic size, from `jax.export.symbolic_shape`."""
    if jax.export.is_symbolic_dim(size):
        raise JaxupoError(
            f"{what} shapes the compiled program, so it cannot be the symbolic size '{size}'. "
            "Export with a fixed size, and pad shorter inputs to it."
        )
