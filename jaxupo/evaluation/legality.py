"""The error for a state of an action space in which a planner found no legal action."""

import jax
import jax.numpy as jnp

from jaxupo.actions import completion, vectors
from jaxupo.errors import JaxupoError
from jaxupo.problem.constraints import Constraints
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.spaces import is_factored


def has_room(domain: Domain, state: State) -> jax.Array:
    """A bool scalar, false if a bound is reversed or NaN, or a mask leaves a part no value."""
    return jnp.asarray(vectors.has_room(domain.action_space, state))


def no_legal_action(domain: Domain, where: str, is_within_bounds: bool) -> JaxupoError:
    """`is_within_bounds` is `has_room` of the state."""
    if is_factored(domain.action_space):
        return _no_factored_action(domain, where, is_within_bounds)
    if not is_within_bounds:
        return JaxupoError(
            f"No action is legal {where}: the bounds of the action space are reversed or NaN in "
            "that state, or a mask is all false. Make low at most high in every state (in RDDL, "
            "check the action-preconditions), or end the episode before such a state."
        )
    return JaxupoError(
        f"No legal action was found {where}: neither the default action nor any of "
        f"{vectors.ROOT_TRIES:,} samples meets the precondition (is_legal, or RDDL's "
        "action-preconditions). Make the default action legal, narrow the bounds to the legal "
        "actions, or end the episode before such a state."
    )


def _no_factored_action(domain: Domain, where: str, is_within_masks: bool) -> JaxupoError:
    if not is_within_masks:
        return JaxupoError(
            f"No action is legal {where}: a mask of the action space leaves some part no value in "
            "that state. Allow a value for every part, or end the episode before such a state."
        )
    if isinstance(domain.is_legal, Constraints):
        return JaxupoError(
            f"No legal action was found {where}: a search found none that meets all constraints "
            "(in RDDL, the action-preconditions and max-nondef-actions). Check that they can be "
            "met together, or end the episode before such a state."
        )
    return JaxupoError(
        f"No legal action was found {where}: neither the default action nor any of "
        f"{completion.search_size(domain.action_space):,} samples meets the precondition "
        "(is_legal). Make the default action legal, state the rules as masks or as the categories "
        "of a MultiDiscrete, or end the episode before such a state."
    )
