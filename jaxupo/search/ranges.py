"""The actions of a space as the searches handle them: vectors float32[D] within ranges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.problem import vectors
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream, unit_interval
from jaxupo.problem.spaces import Action, without_state
from jaxupo.problem.validation import checked_step

# Where a range is open, draws reach from 1 / this to this, log-uniformly. Wider suits more units of
# measurement, and drives more models to overflow.
_OPEN_SPAN = 10.0


class Ranges(NamedTuple):
    """Each is [D].

    Attributes:
        low, high: float32, the bounds in one state. They may be infinite.
        least, most: float32, those that hold in all states.
        default: float32, the action that does nothing, within the bounds.
        is_whole: bool, for integers and booleans.
    """

    low: jax.Array
    high: jax.Array
    least: jax.Array
    most: jax.Array
    default: jax.Array
    is_whole: jax.Array

    @classmethod
    def of(cls, domain: Domain, state: State) -> "Ranges":
        space = domain.action_space
        low, high = vectors.bounds(space, state)
        default = jnp.clip(vectors.default_vector(space), low, high)
        fixed = vectors.bounds(without_state(space), None)
        return cls(*map(jnp.asarray, (low, high, *fixed, default, vectors.is_whole(space))))

    def drawn(self, stream: Stream) -> jax.Array:
        """A random vector, uniform where both bounds are finite. Any lanes come last."""
        places = lax.broadcasted_iota(jnp.int32, self.low.shape, 0)
        place = unit_interval(stream.bits(places))
        reach = _OPEN_SPAN ** (2 * unit_interval(stream.bits(-1)) - 1)
        reach = jnp.where(self.is_whole, jnp.ceil(reach), reach)
        low = jnp.where(self.low > -np.inf, self.low, self.default - reach)
        high = jnp.where(self.high < np.inf, self.high, self.default + reach)
        margin = np.float32(0.5) * self.is_whole  # so that the ends are as likely as the rest
        return (low - margin) * (1 - place) + (high + margin) * place


def legal_action(domain: Domain, state: State, x: jax.Array, **tries: Any) -> tuple[Action, Any]:
    """The action that a vector stands for, repaired if need be, and whether it is legal."""
    # Equal vectors are repaired alike, in the search and in the decision.
    words = (lax.bitcast_convert_type(x[at], jnp.uint32) for at in (0, -1))
    x, is_legal = vectors.legal_vector(domain, state, x, Stream(*words).stirred(), **tries)
    return vectors.to_action(domain.action_space, state, x), is_legal


def vector_step(
    domain: Domain, key: jax.Array, state: State, x: jax.Array
) -> tuple[State, Any, Any]:
    """`checked_step` of a vector. Play ends with no reward where no legal action is found."""
    action, is_legal = legal_action(domain, state, x)
    successor, reward, done = checked_step(domain, key, state, action)
    if isinstance(is_legal, np.bool_) and is_legal:
        return successor, reward, done
    return successor, jnp.where(is_legal, reward, 0), done | ~is_legal
