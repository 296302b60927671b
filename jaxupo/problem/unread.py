"""The warning for an option that was given and has no effect."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any, Protocol

_GUIDES = ("rollout_policy", "leaf_value", "prior")  # every agent that searches reads these


class _Agent(Protocol):
    @property
    def options(self) -> tuple[str, ...]: ...

    @property
    def search(self) -> Any: ...


def warn_of_unread(agents: Mapping[str, _Agent], chosen: str, given: Mapping[str, Any]) -> None:
    """Warn of each option or guide in `given` that the chosen agent ignores. None is not given."""
    names = [name for name, value in given.items() if value is not None and name != "agent"]
    for name in names:
        readers = [each for each, agent in agents.items() if _reads(agent, name)]
        if chosen not in readers:
            _warn(
                f"The {chosen} agent ignores {name}, which is read by {', '.join(readers)}. "
                "Leave it out, or choose another agent."
            )
        elif name == "iterations" and "seconds" in names:
            _warn("iterations is ignored, since seconds is the budget. Give only one of them.")


def _reads(agent: _Agent, name: str) -> bool:
    return agent.search is not None if name in _GUIDES else name in agent.options


def _warn(message: str) -> None:
    """At the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxupo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
