"""A domain's actions, for states that hold its own among other things."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxupo.problem.constraints import Constraints, Projecting
from jaxupo.problem.domain import Domain, State


def on_part(function: Any, part: Callable[[Any], State]) -> Any:
    """A function of a state and more, as one of the whole. What is no function stays as it is."""
    return (lambda whole, *rest: function(part(whole), *rest)) if callable(function) else function


def actions_on_part(domain: Domain, part: Callable[[Any], State]) -> dict[str, Any]:
    """The fields of a `Domain` that say which actions are legal."""

    def space(piece: Any) -> Any:
        own = {name: getattr(piece, name, None) for name in ("low", "high", "mask")}
        changes = {name: on_part(each, part) for name, each in own.items() if callable(each)}
        return dataclasses.replace(piece, **changes) if changes else piece

    is_legal = on_part(rules := domain.is_legal, part)
    if isinstance(rules, Constraints | Projecting):
        is_legal = type(rules)(*(on_part(each, part) for each in vars(rules).values()))
    return {
        "num_actions": domain.num_actions,
        "action_space": jax.tree.map(space, domain.action_space),
        "legal_actions": on_part(domain.legal_actions, part),
        "is_legal": is_legal,
    }
