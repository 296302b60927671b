"""Holding a call to what its agent declares, so that nothing is ignored in silence."""

import inspect
import warnings
from collections.abc import Collection, Mapping

from jaxupo.actions.codec import Kind
from jaxupo.agents import AGENTS, Agent
from jaxupo.errors import JaxupoError
from jaxupo.problem.domain import Domain
from jaxupo.simulation.guides import Guides

_ACTIONS: dict[Kind, str] = {
    "listed": "listed actions",
    "box": "an action_space with real or whole numbers",
    "factored": "a factored action_space",
}
_REASONS = {
    "prior": "A prior gives a logit for each listed action: suggest others by a rollout_policy.",
    "return_tree": "It builds no tree there.",
}


def lacking(agent: Agent, kind: Kind, features: Collection[str]) -> list[str]:
    """Those of the features that its search does not declare. Without one, guides only idle."""
    has = Guides._fields if agent.search is None else agent.search.supports[kind]
    return [feature for feature in features if feature not in has]


def refuse_unsupported(name: str, kind: Kind, features: Collection[str]) -> None:
    for feature in lacking(AGENTS[name], kind, features):
        able = [
            x for x, each in AGENTS.items() if each.search and not lacking(each, kind, [feature])
        ]
        raise JaxupoError(
            f"The {name} agent does not support {feature} with {_ACTIONS[kind]}. "
            f"{_REASONS.get(feature, 'Its search does not declare it.')} "
            + (f"Leave it out, or choose from: {', '.join(able)}." if able else "Leave it out.")
        )


def refuse_unsound(name: str, domain: Domain) -> None:
    for field, reason in AGENTS[name].refuses.items():
        if getattr(domain, field) is not None:
            able = [x for x, each in AGENTS.items() if each.search and field not in each.refuses]
            raise JaxupoError(
                f"The {name} agent cannot plan in a domain with {field}, since {reason}. Choose "
                f"from: auto, {', '.join(able)}."
            )


def warn_of_unread(chosen: str, given: Mapping[str, object]) -> None:
    """Warn of each option or guide in `given` that the chosen agent ignores. None is not given."""
    names = [name for name, value in given.items() if value is not None and name != "agent"]
    for name in names:
        readers = [each for each, agent in AGENTS.items() if _reads(agent, name)]
        if chosen not in readers:
            warn(
                f"The {chosen} agent ignores {name}, which is read by {', '.join(readers)}. "
                "Leave it out, or choose another agent."
            )
        elif name == "iterations" and "seconds" in names:
            warn("iterations is ignored, since seconds is the budget. Give only one of them.")


def _reads(agent: Agent, name: str) -> bool:
    return agent.search is not None if name in Guides._fields else name in agent.options


def warn(message: str) -> None:
    """At the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxupo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
