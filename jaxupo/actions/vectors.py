"""The actions of a space as flat vectors float32[D], which is how planners see them.

Every function is for one state. The parts of a dict follow each other in the order of their keys.
A Box gives its entries, and a factored part the priorities of its `changes`.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.errors import JaxupoError
from jaxupo.problem.calls import checked_scalar, describe
from jaxupo.problem.changes import WANTED
from jaxupo.problem.checks import is_traced
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.factored import Factored
from jaxupo.problem.hashing import Stream, unit_interval
from jaxupo.problem.spaces import Action, Box, Space, pieces

Limits = list[Any]  # `Box.limits` or `Factored.allowed` of each part of a space
Test = Callable[[jax.Array], jax.Array]  # float32[D] -> whether it is legal

ROOT_TRIES = 1024  # for an action that is really played
_STEP_TRIES = 2
_HALVINGS = 4  # of each bisection
_FEW_TRIES = 4  # are written out, and more are batched
_FEW_ENTRIES = 32  # are ranked by comparing all pairs, since a sort cannot be unrolled


def size(space: Space) -> int:
    """D"""
    return sum(map(_length, pieces(space)))


def is_whole(space: Space) -> np.ndarray:
    """bool[D]: the entries that are integers or booleans."""
    flags = (np.full(_length(x), isinstance(x, Box) and x.is_whole) for x in pieces(space))
    return np.concatenate(list(flags))


def owners(space: Space) -> np.ndarray:
    """int32[D]: for a priority, the place of its part's first one. For a Box's entry, −1."""
    found, start = [], 0
    for each in pieces(space):
        is_box = isinstance(each, Box)
        found.append(
            np.full(_length(each), -1)
            if is_box
            else start + each.changes.slots[each.changes.part, 0]
        )
        start += _length(each)
    return np.concatenate(found).astype(np.int32)


def bounds(space: Space, state: State) -> tuple[Any, Any]:
    """Low and high, each float32[D] and possibly infinite. Each is a NumPy array if constant."""
    return _flat_limits(space, limits(space, state))


def has_room(space: Space, state: State) -> Any:
    """False if a bound is reversed or NaN in this state, or a mask leaves a part no value."""
    return _has_room(space, limits(space, state))


def default_vector(space: Space) -> np.ndarray:
    """float32[D]: the action that does nothing. It is not clipped to the bounds."""
    return _joined(
        [x.default if isinstance(x, Box) else np.full(_length(x), -WANTED) for x in pieces(space)]
    )


def to_action(space: Space, state: State, x: jax.Array) -> Action:
    """The action within the bounds that is nearest to float32[D]. A NaN goes to a finite bound."""
    return _to_action(space, limits(space, state), _checked_vector(space, x))


def to_vector(space: Space, action: Action) -> jax.Array:
    """float32[D]"""
    structure: Any = jax.tree.structure(space)
    try:
        parts = [jnp.asarray(part) for part in structure.flatten_up_to(action)]
        pairs = list(zip(pieces(space), parts, strict=True))
        if all(part.shape == piece.shape and part.dtype.kind != "c" for piece, part in pairs):
            return jnp.asarray(_joined([_entries(*pair) for pair in pairs]))
    except (TypeError, ValueError):
        pass
    wanted = structure.unflatten(map(describe, pieces(space)))
    raise JaxupoError(
        f"An action of this space is {wanted}, not {jax.tree.map(describe, action)}. Give one "
        "action, not a batch, with the space's keys and shapes."
    )


def legal_vector(
    domain: Domain, state: State, x: jax.Array, stream: Stream, tries: int = _STEP_TRIES
) -> tuple[jax.Array, Any]:
    """A vector within the bounds, and whether its action is legal. Whole entries are not rounded.

    It is `x`, clipped, if that is legal. If not, the repair starts from the default action, or
    else from the first legal one of `tries` random draws, and goes toward `x` in two ways: all
    entries part of the way, or only the largest entries all the way. The nearer result is kept.
    That takes at most 10 + `tries` tests, and no loop. Pass `ROOT_TRIES` for a thorough search.

    The flag is `np.True_` if the bounds are constant and the domain has no `is_legal`.
    """
    space, is_legal = domain.action_space, domain.is_legal
    ends = limits(space, state)
    low, high = _flat_limits(space, ends)
    x, has_room = _clipped(_checked_vector(space, x), low, high), _has_room(space, ends)
    if is_legal is None:
        return x, has_room

    @jax.jit  # traced once for all the tests
    def test(vector: jax.Array) -> jax.Array:
        verdict = is_legal(state, _to_action(space, ends, vector))
        return checked_scalar("is_legal", verdict, "boolean")

    default = _clipped(jnp.asarray(default_vector(space)), low, high)
    draw = functools.partial(_drawn, stream, low, high, default, is_whole(space))
    start, is_found = _first_legal(test, default, draw, tries)
    repaired = _clipped(_toward(test, start, x, low, high), low, high)
    passes = test(x)
    return jnp.where(is_found & ~passes, repaired, x), (passes | is_found) & has_room


def limits(space: Space, state: State) -> Limits:
    return [x.limits(state) if isinstance(x, Box) else x.allowed(state) for x in pieces(space)]


def _length(piece: Box | Factored) -> int:
    return math.prod(piece.shape) if isinstance(piece, Box) else len(piece.changes)


def _entries(piece: Box | Factored, part: jax.Array) -> jax.Array:
    return part if isinstance(piece, Box) else piece.changes.priorities(piece.as_values(part))


def _flat_limits(space: Space, limits: Limits) -> tuple[Any, Any]:
    ends = [
        own if isinstance(piece, Box) else np.outer([-1, 1], np.ones(_length(piece)))
        for piece, own in zip(pieces(space), limits, strict=True)
    ]
    return _joined([low for low, _ in ends]), _joined([high for _, high in ends])


def _has_room(space: Space, limits: Limits) -> Any:
    flags = (
        (own[0] <= own[1]).all() if isinstance(piece, Box) else piece.changes.has_room(own)
        for piece, own in zip(pieces(space), limits, strict=True)
    )
    return functools.reduce(operator.and_, flags)


def concatenated(parts: Sequence[Any]) -> Any:
    """A NumPy array if all parts are."""
    xp = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
    return xp.concatenate([part.ravel() for part in parts])


def _joined(parts: list[Any]) -> Any:
    return concatenated([part.astype(np.float32) for part in parts])


def _checked_vector(space: Space, x: Any) -> jax.Array:
    if jnp.shape(x) != (size(space),):
        raise JaxupoError(f"Expected a vector of {size(space)} numbers, not {describe(x)}.")
    return jnp.asarray(x, np.float32)


def _clipped(x: jax.Array, low: Any, high: Any) -> jax.Array:
    # Selects, unlike a maximum, let no NaN through.
    if is_traced(low) or np.isfinite(low).any():
        x = jnp.where(x > low, x, low)
    if is_traced(high) or np.isfinite(high).any():
        x = jnp.where(x < high, x, high)
    return x


def _to_action(space: Space, limits: Limits, x: jax.Array) -> Action:
    parts, start = [], 0
    for piece, own in zip(pieces(space), limits, strict=True):
        part = x[start : (start := start + _length(piece))]
        if isinstance(piece, Box):
            parts.append(
                _cast(piece, _clipped(part.reshape(piece.shape).astype(own[0].dtype), *own))
            )
        else:
            parts.append(piece.as_action(piece.changes.wanted(part, own)))
    return jax.tree.unflatten(jax.tree.structure(space), parts)


def _cast(box: Box, part: jax.Array) -> jax.Array:
    if box.dtype == bool:
        return part > 0.5
    dtype = jax.dtypes.canonicalize_dtype(box.dtype)
    return (jnp.round(part) if box.is_whole else part).astype(dtype)  # an int saturates


def _drawn(
    stream: Stream, low: Any, high: Any, default: jax.Array, whole: np.ndarray, number: Any
) -> jax.Array:
    """A random vector within the bounds. Every other one leaves some entries at their defaults."""
    count, own = len(default), stream.fold(number)
    draws = unit_interval(own.bits(np.arange(2 * count + 2, dtype=np.uint32)))
    place, choice, (scale, share) = draws[:count], draws[count:-2], draws[-2:]
    reach = jnp.exp(14 * scale - 4)  # from 0.02 to 22,000, for a side with no bound
    least = jnp.where(low > -np.inf, low, default - reach)
    most = jnp.where(high < np.inf, high, default + reach)
    # Draws past a bound land on it, so faces and corners are tried too.
    beyond = jnp.where(whole, np.float32(0.5), 0.1 * (most - least))
    x = _clipped(least - beyond + place * (most - least + 2 * beyond), low, high)
    return jnp.where(
        (number % 2 == 0) | (choice <= jnp.maximum(share**2, choice.min())), x, default
    )


def _first_legal(
    test: Test, default: jax.Array, draw: Callable[[Any], jax.Array], tries: int
) -> tuple[jax.Array, jax.Array]:
    if tries > _FEW_TRIES:
        candidates = jnp.concatenate([default[None], jax.vmap(draw)(jnp.arange(tries))])
        verdicts = jax.vmap(test)(candidates)
        return candidates[verdicts.argmax()], verdicts.any()
    found, is_found = default, test(default)
    for candidate in map(draw, range(tries)):
        found, is_found = jnp.where(is_found, found, candidate), is_found | test(candidate)
    return found, is_found


def _toward(test: Test, start: jax.Array, x: jax.Array, low: Any, high: Any) -> jax.Array:
    """A legal vector near `x`, given that `start` is legal."""
    width = high - low
    unit = jnp.where((width > 0) & (width < np.inf), width, 1)
    nearest = _bisected(test, start, lambda share: start + share * (x - start), _HALVINGS)
    if (count := len(x)) == 1:
        return nearest
    # Small counts are tried one by one, since most limits are small, and large ones coarsely.
    halvings = min((count - 1).bit_length(), _HALVINGS)
    order, steps = ranks(jnp.abs(x - start) / unit), 2**halvings

    def largest(share: jax.Array) -> jax.Array:
        kept = jnp.maximum(share * steps, (share > 0.5) * (2 * share - 1) ** 2 * count)
        return jnp.where(order < kept, x, start)

    sparse = _bisected(test, start, largest, halvings)
    misses = [(((each - x) / unit) ** 2).sum() for each in (sparse, nearest)]
    return jnp.where(misses[0] < misses[1], sparse, nearest)


def _bisected(
    test: Test, start: jax.Array, path: Callable[[jax.Array], jax.Array], halvings: int
) -> jax.Array:
    """The last legal vector that bisection finds on `path(share)`, for shares from 0 to 1."""
    best, reached = start, jnp.float32(0)
    for halving in range(1, halvings + 1):
        share = reached + np.float32(2.0**-halving)
        passes = test(candidate := path(share))
        best, reached = jnp.where(passes, candidate, best), jnp.where(passes, share, reached)
    return best


def ranks(values: jax.Array) -> jax.Array:
    """float32[D], with 0 for the largest. Ties go to the earlier entry."""
    if len(values) > _FEW_ENTRIES:
        return jnp.argsort(jnp.argsort(-values)).astype(np.float32)
    is_earlier = np.tri(len(values), k=-1, dtype=bool)
    is_ahead = jnp.where(is_earlier, values >= values[:, None], values > values[:, None])
    return is_ahead.sum(axis=1, dtype=np.float32)
