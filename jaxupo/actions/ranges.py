"""The actions of a space as the searches handle them: vectors float32[D] within ranges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.actions import completion, vectors
from jaxupo.problem.calls import checked_step
from jaxupo.problem.constraints import Constraints
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream, unit_interval
from jaxupo.problem.spaces import Action, Space, is_factored, pieces, without_state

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
        owners: int32, as from `vectors.owners`, or None if no part is factored.
        is_allowed: bool, false for a change that is illegal in this state whatever else is done.
        labels: int32[C, D]: a change's array, its value, and its index on each of the array's
            axes. Like `is_allowed`, it is None unless all parts are factored.
    """

    low: jax.Array
    high: jax.Array
    least: jax.Array
    most: jax.Array
    default: jax.Array
    is_whole: jax.Array
    owners: Any = None
    is_allowed: Any = None
    labels: Any = None

    @classmethod
    def of(cls, domain: Domain, state: State) -> "Ranges":
        space = domain.action_space
        low, high = vectors.bounds(space, state)
        default = jnp.clip(vectors.default_vector(space), low, high)
        fixed = vectors.bounds(without_state(space), None)
        fields = [low, high, *fixed, default, vectors.is_whole(space)]
        if ((owners := vectors.owners(space)) >= 0).any() or is_factored(space):
            fields.append(owners)
        if is_factored(space):
            fields += [_allowed(domain, state), _labels(space)]
        return cls(*map(jnp.asarray, fields))

    def drawn(self, stream: Stream, is_sparse: Any = False) -> jax.Array:
        """A random vector, uniform where both bounds are finite, and over a part's values.

        If it `is_sparse`, the number of parts that it changes is about log-uniform.
        """
        places = lax.broadcasted_iota(jnp.int32, self.low.shape, 0)
        place = unit_interval(stream.bits(places))
        reach = _OPEN_SPAN ** (2 * unit_interval(stream.bits(-1)) - 1)
        reach = jnp.where(self.is_whole, jnp.ceil(reach), reach)
        low = jnp.where(self.low > -np.inf, self.low, self.default - reach)
        high = jnp.where(self.high < np.inf, self.high, self.default + reach)
        margin = np.float32(0.5) * self.is_whole  # so that the ends are as likely as the rest
        x = (low - margin) * (1 - place) + (high + margin) * place
        if self.owners is None:
            return x
        few = np.float32(len(x) + 1) ** -unit_interval(stream.bits(-2))
        of_default = jnp.where(is_sparse, 1 - few, unit_interval(stream.bits(len(x) + self.owners)))
        return jnp.where(self.owners < 0, x, place - of_default)


def _allowed(domain: Domain, state: State) -> Any:
    if isinstance(domain.is_legal, Constraints):
        return domain.is_legal.allowed(state)
    return completion.allowed(domain.action_space, state).changes


def _labels(space: Space) -> np.ndarray:
    axes, columns = max(len(each.shape) for each in pieces(space)), []
    for number, each in enumerate(pieces(space)):
        part, value = each.changes.part, each.changes.value
        index = np.unravel_index(part, (*each.shape, *[1] * (axes + 1 - len(each.shape))))[:-1]
        # Axes of one length are taken to run over the same things, also in different arrays.
        lengths = (*each.shape, *[0] * (axes - len(each.shape)))
        names = (
            own + length * (length + 1) // 2 for own, length in zip(index, lengths, strict=True)
        )
        columns.append(np.stack([np.full(len(part), number), value, *names]))
    return np.concatenate(columns, axis=1).astype(np.int32)


def fallback(domain: Domain, state: State, stream: Stream | None = None) -> jax.Array | None:
    """What `legal_action` may be told as `known`. A search and its decision take the same."""
    if not is_factored(domain.action_space):
        return None
    return completion.fallback(domain, state, stream or Stream(jnp.uint32(0), jnp.uint32(0)))


def legal_action(
    domain: Domain, state: State, x: jax.Array, known: Any = None, is_played: bool = False
) -> tuple[Action, Any]:
    """The action that a vector stands for, repaired if need be, and whether it is legal.

    Args:
        is_played: Whether it is worth a thorough search.
    """
    if is_factored(domain.action_space):
        return (completion.played if is_played else completion.completed)(domain, state, x, known)
    tries = {"tries": vectors.ROOT_TRIES} if is_played else {}
    # Equal vectors are repaired alike, in the search and in the decision.
    words = (lax.bitcast_convert_type(x[at], jnp.uint32) for at in (0, -1))
    x, is_legal = vectors.legal_vector(domain, state, x, Stream(*words).stirred(), **tries)
    return vectors.to_action(domain.action_space, state, x), is_legal


def vector_step(
    domain: Domain, key: jax.Array, state: State, x: jax.Array, known: Any = None
) -> tuple[State, Any, Any]:
    """`checked_step` of a vector. Play ends with no reward where no legal action is found."""
    action, is_legal = legal_action(domain, state, x, known)
    successor, reward, done = checked_step(domain, key, state, action)
    if isinstance(is_legal, np.bool_) and is_legal:
        return successor, reward, done
    return successor, jnp.where(is_legal, reward, 0), done | ~is_legal
