"""An environment whose observation hides part of its state, as a domain with `observe`."""

import dataclasses
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import chex

from jaxupo.adapters._shared import settled
from jaxupo.errors import JaxupoError
from jaxupo.problem import checks
from jaxupo.problem.domain import Domain, Observation, State
from jaxupo.problem.exporting import exportable
from jaxupo.problem.spaces import Action
from jaxupo.problem.wrapping import actions_on_part, on_part
from jaxupo.vetting.hidden import Observed, hidden_parts

Build = Callable[[], tuple[Domain, Observed]]

_LOG = logging.getLogger("jaxupo")
_MOST_NAMED = 4


@exportable("Watched")
class Watched(NamedTuple):
    """A state, and the observation that came with it."""

    state: State
    observation: Observation


def as_played(
    domain: Domain, observed: Observed, hidden: Any, build: Build | None = None
) -> Domain:
    """With its own observations if it is `hidden`. If that is None, a few steps of play decide.

    Args:
        build: Gives the two anew for those steps, if these hold traced values.
    """
    if hidden is None:
        hidden = secret(domain.name, build or (lambda: (domain, observed)))
        if hidden:
            _LOG.info("%s hides %s, so it is played on beliefs.", domain.name, hidden)
    elif checks.is_traced(hidden := checks.flag("hidden", hidden)):
        raise JaxupoError("hidden shapes the domain, so it cannot be traced.")
    return _with_observations(domain, observed) if hidden else domain


def secret(name: str, build: Build) -> str:
    """What a few steps of play show to be hidden, if anything."""
    try:
        with ThreadPoolExecutor(1) as outside:  # of whatever this thread is tracing
            parts = outside.submit(lambda: hidden_parts(*build())).result()
    except JaxupoError:
        raise
    except Exception as error:  # such as an environment that holds traced values
        raise JaxupoError(
            f"Cannot tell whether the observation of {name} hides part of its state "
            f"({type(error).__name__}). Pass hidden=True if it does, and otherwise hidden=False."
        ) from error
    return ", ".join(parts[:_MOST_NAMED]) + " and more" * (len(parts) > _MOST_NAMED)


def _with_observations(domain: Domain, observed: Observed) -> Domain:
    def step(key: chex.PRNGKey, now: Watched, action: Action) -> tuple[Watched, Any, Any]:
        state, reward, done, observation = observed.step(key, now.state, action)
        return Watched(state, observation), reward, done

    reset, settled_step = settled(
        lambda key: Watched(*observed.reset(key)), step, domain.action_space
    )
    return dataclasses.replace(
        domain,
        reset=reset,
        step=settled_step,
        observe=lambda key, now, action: now.observation,
        first_observation=lambda key, now: now.observation,
        make_state=None,
        show_state=on_part(domain.show_state, lambda now: now.state),
        state_identity=None,
        **actions_on_part(domain, lambda now: observed.masked(*now)),
    )
