"""A state as a network's input, with no help from the user.

A flag is one input. A number is spread over several ramps, each of which rises from 0 to 1 between
two neighbouring knots. The knots are quantiles of the states that were met, so neither a number's
unit nor its tails matter, and one with few values gets a ramp for each. A belief's traces
are many and smooth, so each gets one ramp over its whole range.

A hidden state's entries get the same, and come last. They are for training, where the critic
takes their luck out of the advantages (Baisero and Amato, 2022).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.belief.traces import action_signals, flat_arrays
from jaxupo.problem.calls import checked_player
from jaxupo.problem.domain import Domain, State

_RAMPS_IN_ALL, _MOST_RAMPS = 192, 16  # of all numbers, and of one
_TIME_RAMPS = 8
_LARGEST = 1e30  # so that the difference of two numbers is finite


class Entries(NamedTuple):
    """What a policy reads: bool[B], float32[N], the steps left as int32, and float32[M].

    Attributes:
        hidden: float32[S], of the state behind a belief. It is empty when the policy acts.
    """

    flags: Any
    numbers: Any
    steps_left: Any
    traces: Any
    hidden: Any

    @property
    def sign(self) -> Any:
        """What turns player 0's values into the mover's. A game's last flag is the player."""
        return jnp.where(self.flags[..., -1], np.float32(-1), np.float32(1))


class Encoding(NamedTuple):
    """From `Entries` to F inputs.

    Attributes:
        knots: float32[K + 1, N], rising or level along the first axis.
        spans: The same for the traces, float32[2, M].
        times: The same for the steps left, float32[9, 1].
        hidden: The same for a hidden state, float32[2, S].
        centre: float32[F], the mean of the flags and ramps.
        gain: A float32 scalar, which gives the actor's inputs together a variance of 1.
    """

    knots: Any
    spans: Any
    times: Any
    hidden: Any
    centre: Any
    gain: Any

    @property
    def seen(self) -> int:
        """How many of the inputs, the first ones, the actor gets."""
        return len(self.centre) - self.hidden.shape[1]


def entries_of(
    domain: Domain, seen: State, steps_left: Any, angles: Any = (), hidden: State = None
) -> Entries:
    """Of a state or a belief. The numbers end with the sines and cosines of those at `angles`."""
    traces: Any = np.zeros(0, "f4")
    if domain.observe is not None:
        traces = jnp.concatenate([action_signals(domain, seen.action), seen.traces.ravel()])
        seen = seen.known, seen.observation
    if domain.player is not None:  # a prior is not told the steps left
        seen, steps_left = (seen, checked_player(domain, seen)), jnp.minimum(steps_left, 1)
    arrays = flat_arrays(seen)
    flags: list[Any] = [np.zeros(0, bool), *(x for x in arrays if x.dtype == bool)]
    finite = _finite([x for x in arrays if x.dtype != bool])
    if len(angles):
        finite = jnp.concatenate([finite, jnp.sin(finite[angles]), jnp.cos(finite[angles])])
    steps_left = jnp.asarray(steps_left, np.int32)
    return Entries(jnp.concatenate(flags), finite, steps_left, traces, _finite(flat_arrays(hidden)))


def _finite(arrays: list[jax.Array]) -> jax.Array:
    numbers: list[Any] = [np.zeros(0, "f4"), *(each.astype("f4") for each in arrays)]
    return jnp.clip(jnp.nan_to_num(jnp.concatenate(numbers)), -_LARGEST, _LARGEST)


def blank_encoding(like: Entries, horizon: int) -> Encoding:
    """One that has seen no state, and so gives zeros."""
    flags, numbers = like.flags.shape[-1], like.numbers.shape[-1]
    ramps = int(np.clip(_RAMPS_IN_ALL // max(numbers, 1), 1, _MOST_RAMPS))
    # The last steps differ the most.
    times = np.geomspace(1, horizon, _TIME_RAMPS + 1, dtype=np.float32)[:, None]
    spans, hidden = (np.zeros((2, each.shape[-1]), "f4") for each in (like.traces, like.hidden))
    groups = np.zeros((ramps + 1, numbers), "f4"), spans, times, hidden
    centre = np.zeros(flags + sum(each[1:].size for each in groups), np.float32)
    return Encoding(*groups, centre, np.float32(0))


def encoded(encoding: Encoding, entries: Entries) -> jax.Array:
    """float32[F], for one state. Without its hidden entries, only the actor's inputs."""
    inputs = _uncentred(jnp, encoding, entries)
    return (inputs - encoding.centre[: len(inputs)]) * encoding.gain


def actors_part(encoding: Encoding, inputs: jax.Array, shown: jax.Array | None) -> jax.Array:
    """The seen inputs. In training the hidden ones follow, at their means unless `shown`."""
    seen, hidden = inputs[: encoding.seen], inputs[encoding.seen :]
    return seen if shown is None else jnp.concatenate([seen, jnp.where(shown, hidden, 0)])


def _uncentred(xp: Any, encoding: Encoding, entries: Entries) -> Any:
    """float32[..., F]"""
    time = entries.steps_left[..., None].astype(np.float32)
    groups = zip(encoding[:4], (entries.numbers, entries.traces, time, entries.hidden), strict=True)
    ramps = [_ramps(xp, knots, values) for knots, values in groups if values.size]
    rows = (each.reshape(*time.shape[:-1], each.shape[-2] * each.shape[-1]) for each in ramps)
    return xp.concatenate([entries.flags.astype(np.float32), *rows], axis=-1)


def _ramps(xp: Any, knots: Any, numbers: Any) -> Any:
    """float32[..., K, N] from [..., N]. A ramp between equal knots stays 0."""
    widths = knots[1:] - knots[:-1]
    slopes = (widths > 0) / xp.maximum(widths, np.float32(1 / _LARGEST))
    return xp.clip((numbers[..., None, :] - knots[:-1]) * slopes, 0, 1)


def fitted(old: Encoding, sample: Entries) -> Encoding:
    """To a batch of states on the host. It spans all that `old` did, and keeps any gain."""
    groups = (old.knots, sample.numbers), (old.spans, sample.traces), (old.hidden, sample.hidden)
    knots, spans, hidden = (
        _knots(np.concatenate([values, own[[0, -1] if old.gain else []]]), len(own))
        for own, values in groups
    )
    inputs = _uncentred(np, new := old._replace(knots=knots, spans=spans, hidden=hidden), sample)
    gain = old.gain or max(inputs.var(axis=0)[: old.seen].sum(), 0.25) ** -0.5
    return new._replace(centre=inputs.mean(axis=0), gain=np.float32(gain))


def _knots(numbers: np.ndarray, count: int) -> np.ndarray:
    if count == 2:
        return np.stack([numbers.min(axis=0), numbers.max(axis=0)])
    knots = np.zeros((count, numbers.shape[1]), np.float32)
    for own, column in zip(knots.T, numbers.T, strict=True):
        values, repeats = np.unique(column, return_counts=True)
        shares, ranks = np.sqrt(repeats).cumsum(), np.arange(count)  # a usual value takes one knot
        places = np.searchsorted(shares, np.linspace(0, shares[-1], count))
        places = np.maximum.accumulate(places - ranks) + ranks
        own[:] = values[np.minimum(places, len(values) - count + ranks).clip(0)]
    return knots


def carried_over(
    old: Encoding, new: Encoding, sample: Entries, weights: np.ndarray, bias: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A layer float32[H, F] on the old inputs, as one on the new that agrees at the new knots."""
    moved, end = weights.copy(), sample.flags.shape[-1]
    for before, after in zip(old[:4], new[:4], strict=True):
        ramps = slice(end, end := end + before[1:].size)
        if before is after or end > weights.shape[1]:
            continue
        rises = np.diff(_ramps(np, before, after), axis=0)  # [new, old, N]
        own = weights[:, ramps].reshape(len(weights), *before[1:].shape)
        moved[:, ramps] = np.einsum("hon,kon->hkn", own, rises).reshape(moved[:, ramps].shape)
    mean = (_uncentred(np, old, sample).mean(axis=0) - old.centre) * old.gain
    return moved, bias + weights @ mean[: weights.shape[1]]
