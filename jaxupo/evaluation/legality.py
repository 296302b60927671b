"""The error for a state of an action space in which a planner found no legal action."""

import jax
import jax.numpy as jnp

from jaxupo.errors import JaxupoError
from jaxupo.problem import vectors
from jaxupo.problem.domain import Domain, State


def has_room(domain: Domain, state: State) -> jax.Array:
    """A bool scalar, false if a bound is reversed or NaN in this state."""
    low, high = vectors.bounds(domain.action_space, state)
    return jnp.all(low <= high)


def no_legal_action(where: str, is_within_bounds: bool) -> JaxupoError:
    """`is_within_bounds` is `has_room` of the state."""
    if not is_within_bounds:
        return JaxupoError(
            f"No action is legal {where}: the bounds of the action space are reversed or NaN in "
            "that state. Make low at most high in every state (in RDDL, check the "
            "action-preconditions), or end the episode before such a state."
        )
    return JaxupoError(
        f"No legal action was found {where}: neither the default action nor any of "
        f"{vectors.ROOT_TRIES:,} samples meets the precondition (is_legal, or RDDL's "
        "action-preconditions). Make the default action legal, narrow the bounds to the legal "
        "actions, or end the episode before such a state."
    )
