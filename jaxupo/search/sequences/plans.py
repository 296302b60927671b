"""What the optimisers of real sequences share. A plan is float32[H, D]: a vector for each step."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.lanes.lanewise import get_row
from jaxupo.problem.hashing import Stream, unit_interval
from jaxupo.search.batch import Lane, Policy
from jaxupo.search.ranges import OPEN_SPAN, Ranges

# A plan's own reach, times this, is the width within which it is varied where the bounds are open
# or far. More finds the right size sooner, and wastes more candidates afterwards.
_HEADROOM = 4


def ranges_of(lane: Lane) -> Ranges:
    assert lane.model.ranges is not None
    return lane.model.ranges(lane.query.state)


def within(ranges: Ranges, plans: jax.Array) -> jax.Array:
    """[H, D, ...] clipped to the bounds that hold in all states."""
    ends = (end.reshape(1, -1, *[1] * (plans.ndim - 2)) for end in (ranges.least, ranges.most))
    return jnp.clip(plans, *ends)


def following(plans: jax.Array) -> Policy:
    """Each trajectory plays its own plan of float32[H, D, T]."""

    def act(stream: Stream, state: object, notes: None, depth: jax.Array) -> jax.Array:
        if not depth.ndim:
            return get_row(plans, depth)
        return jnp.take_along_axis(plans, depth[None, None], axis=0, mode="clip")[0]

    return Policy(act)


def widths(ranges: Ranges, plan: jax.Array, streams: Stream) -> jax.Array:
    """float32[D, T]: the width within which each of T candidates varies each entry.

    It is that of the bounds, or else follows the plan's own size, so that units do not matter.
    """
    bounded = (ranges.high - ranges.low)[:, None]
    own = _HEADROOM * jnp.abs(plan - ranges.default[None]).max(axis=0)[:, None]
    kind, size = (unit_interval(streams.bits(at))[None] for at in (-1, -2))
    guess = OPEN_SPAN ** (2 * size - 1)
    is_open = ~(bounded < np.inf)
    is_guessed = is_open & ((own == 0) | (kind < 1 / 8))
    is_own = is_open | (own > 0) & (kind < 1 / 2)
    return jnp.minimum(jnp.where(is_guessed, guess, jnp.where(is_own, own, bounded)), bounded)


def gains(returns: jax.Array) -> jax.Array:
    """Over the first trajectory's return. A NaN is the lowest."""
    lowest = jnp.finfo(returns.dtype).min / len(returns)
    return jnp.clip(jnp.nan_to_num(returns - returns[0], nan=lowest), lowest, -lowest)
