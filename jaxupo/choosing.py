"""Which agent plans: the one that was named, the default, or the one that `auto` picks."""

import functools
import logging
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions.kinds import codec_of
from jaxupo.agents import AGENTS, default_agent, make_settings
from jaxupo.compiler.cost import estimated_seconds
from jaxupo.options import AGENT_NAMES, AUTO
from jaxupo.problem import checks
from jaxupo.problem.calls import abstract_start, checked_step
from jaxupo.problem.domain import Domain
from jaxupo.settings import Settings, checked_settings
from jaxupo.simulation.guides import Guides
from jaxupo.support import lacking, refuse_unsupported, warn_of_unread

_LOG = logging.getLogger("jaxupo")
# With fewer, `paired` does better unless states recur, as they do if they are a few whole numbers.
_FEWEST_ITERATIONS, _FEW_NUMBERS = 2000, 4
# By a count of operations, which reads about three times too slow for a model that is unrolled.
_FEWEST_TRAJECTORIES = 500
_LEAST_STEP_SECONDS = 5e-9


def settings_for(
    domain: Domain, options: Mapping[str, Any], own_guides: Guides, return_tree: bool = False
) -> Settings:
    """The checked options of a public function, which its agent must support."""
    guides, rest = own_guides.on(domain), dict(options)
    name = checks.choice("agent", rest.pop("agent", default_agent(domain)), (*AGENT_NAMES, AUTO))
    asked = guides._asdict() | {"return_tree": return_tree or None}
    kind, features = codec_of(domain).kind, [x for x, given in asked.items() if given is not None]
    if name == AUTO:
        name, reason = _picked(domain, checked_settings(rest), guides)
        if missing := lacking(AGENTS[name], kind, features):
            name, reason = "paired", f"{name} does not support {missing[0]}"
        _LOG.info("auto picks %s, since %s.", name, reason)
    settings = make_settings(name, **rest)
    refuse_unsupported(name, kind, features)
    warn_of_unread(name, rest | own_guides._asdict())
    return settings


def _picked(domain: Domain, settings: Settings, guides: Guides) -> tuple[str, str]:
    """An agent's name, and the reason."""
    if domain.action_space is not None:
        return "mpc", "the actions are not listed"
    if guides.prior is not None:
        return "paired", "a prior can steer its tree"
    iterations = settings.capacity if checks.is_traced(settings.iterations) else settings.iterations
    if settings.seconds is None and iterations < _FEWEST_ITERATIONS:
        # No state recurs within one step, and too few iterations leave a long look-ahead unwalked.
        if 1 < settings.lookahead_on(domain) <= iterations and _has_few_states(domain):
            return "graph", "states of a few whole numbers recur"
        return "paired", f"{iterations:,} iterations are few"
    if settings.seconds is not None and _trajectories(domain, settings) < _FEWEST_TRAJECTORIES:
        return "mpc", "the step is too slow to fill a graph in this time"
    return "graph", "the budget can fill a graph"


def _trajectories(domain: Domain, settings: Settings) -> float:
    """That fit into `seconds`. They follow from the step's operations, so the pick repeats."""
    key = jax.random.key(0, impl="threefry2x32")
    state = abstract_start(domain)
    traced = jax.make_jaxpr(functools.partial(checked_step, domain))(key, state, np.int32(0))
    step = max(estimated_seconds(traced.jaxpr, in_rows=True), _LEAST_STEP_SECONDS)
    return settings.seconds / (step * settings.lookahead_on(domain))


def _has_few_states(domain: Domain) -> bool:
    """An unsigned word is taken for a set of bits, and so counts as many numbers."""
    try:
        leaves = jax.tree.leaves(abstract_start(domain))
    except Exception:  # a domain that is only planned on needs no true `reset`
        return False
    flags = sum(leaf.size for leaf in leaves if leaf.dtype == bool)
    numbers = [leaf for leaf in leaves if leaf.dtype != bool]
    are_whole = all(jnp.issubdtype(leaf.dtype, jnp.signedinteger) for leaf in numbers)
    return are_whole and sum(leaf.size for leaf in numbers) + flags / 4 <= _FEW_NUMBERS
