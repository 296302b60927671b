"""A bootstrap particle filter (Gordon, Salmond and Smith, 1993). Particles have a first axis of N.

Candidates are proposed in rounds, until enough of them fit. Only those with the fewest misfits
count, so where some fit exactly this is Bayes's rule. Where an observation has too many values for
that, the nearest count, as in approximate Bayesian computation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes import loops
from jaxupo.problem.domain import Observation, State
from jaxupo.problem.hashing import Stream, unit_interval
from jaxupo.vetting.sight import Copies

_ROUNDS = 8  # at most, and as many again if nothing has fitted by then
_ENOUGH = 0.5  # of N, as an effective sample size
_NEAREST = 1 / 16  # of the candidates, which count as fitting if there are too many values
_FAR = 6  # standard deviations of the candidates, past which an entry is a misfit
_SURE = 4  # exact fits in one round, that are no luck
_ROUNDING = 1e-4  # relative
_FEW_READINGS = 8  # discrete entries that are no copies. With more, they need not all fit at once.
# Parts of a misfit, which only break ties: for fitting nearly, for being made up in recovery, and
# for missing a rare value that another candidate has.
_INEXACT, _MADE_UP, _RARE = 0.5, 0.25, 2**-10


class Candidates(NamedTuple):
    """One round's. Each array has a first axis of N.

    Attributes:
        states: With the seen entries in place.
        observations: One drawn for each, before that.
        log_likelihoods: Or None.
        ended: bool, whether it would have ended the episode.
    """

    states: State
    observations: Observation
    log_likelihoods: jax.Array | None
    ended: jax.Array


# From a stream for each candidate, the last round's states, and whether nothing has fitted so far.
Propose = Callable[[Stream, State, jax.Array], Candidates]


class _Found(NamedTuple):
    """Of the rounds so far.

    Attributes:
        misfits: float32, the fewest of any candidate.
        total, squares: The logarithms of the sums of those ones' weights, and of their squares.
        latest: The last round's states.
    """

    rounds: jax.Array
    particles: State
    misfits: jax.Array
    total: jax.Array
    squares: jax.Array
    latest: State


def conditioned(
    propose: Propose, stream: Stream, old: State, seen: Observation, copies: Copies, is_due: Any
) -> tuple[State, jax.Array]:
    """New particles, or the `old` unless it `is_due`, and whether no candidate fitted."""
    count = len(jax.tree.leaves(old)[0])
    numbers = jnp.arange(count, dtype=np.int32)

    def goes_on(found: _Found) -> jax.Array:
        is_lost = found.misfits >= 1
        is_thin = 2 * found.total - found.squares < np.log(_ENOUGH * count)
        return is_due & (found.rounds < _ROUNDS * (1 + is_lost)) & (is_lost | is_thin)

    def one_round(found: _Found) -> _Found:
        own, recovers = stream.fold(found.rounds), found.rounds >= _ROUNDS
        candidates = propose(own.fold(numbers), found.latest, recovers)
        misfits, logs = _judged(candidates, seen, copies)
        misfits += recovers * np.float32(_MADE_UP)
        least = jnp.minimum(misfits.min(), found.misfits)
        logs = jnp.where(misfits == least, logs, -np.inf)
        earlier = jnp.where(least < found.misfits, -np.inf, jnp.stack([found.total, found.squares]))
        new = jax.nn.logsumexp(logs)
        total = jnp.logaddexp(earlier[0], new)
        places = _systematic(jnp.exp(logs - new), own.bits(count))
        is_new = unit_interval(own.bits(numbers)) < jnp.exp(new - total)
        drawn = jax.tree.map(lambda leaf: leaf[places], candidates.states)
        squares = jnp.logaddexp(earlier[1], jax.nn.logsumexp(2 * logs))
        particles = chosen(is_new, drawn, found.particles)
        return _Found(found.rounds + 1, particles, least, total, squares, candidates.states)

    nothing = jnp.float32(-np.inf)
    start = _Found(jnp.int32(0), old, -nothing, nothing, nothing, old)
    found = loops.while_loop(goes_on, one_round, start)
    return found.particles, (found.rounds > _ROUNDS)


def chosen(condition: jax.Array, one: State, other: State) -> State:
    """By bool[N]."""

    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        return lax.select(lax.broadcast_in_dim(condition, a.shape, (0,)), a, b)

    return jax.tree.map(pick, one, other)


def _systematic(weights: jax.Array, bits: jax.Array) -> jax.Array:
    """int32[N]: each place about as often as its weight asks, with one draw for all."""
    count, sums = len(weights), jnp.cumsum(weights)
    ends = jnp.ceil(sums / sums[-1] * count - unit_interval(bits)).astype(np.int32)
    # The sums may round apart where a weight is 0, and such a place must never be drawn.
    starts = jnp.where(weights > 0, jnp.append(0, ends[:-1]), count)
    numbers = jnp.arange(count, dtype=starts.dtype)
    places = jnp.zeros_like(starts).at[starts].max(numbers, mode="drop")
    return lax.cummax(jnp.maximum(places, (weights > 0).argmax()))


def _judged(
    candidates: Candidates, seen: Observation, copies: Copies
) -> tuple[jax.Array, jax.Array]:
    """Each one's misfits and log weight, as float32[N]. A likelihood speaks for all but copies."""
    count, logs = len(candidates.ended), candidates.log_likelihoods
    is_impossible = np.zeros(count, bool) if logs is None else ~(logs > -np.inf)
    misfits = candidates.ended.astype(np.float32) + is_impossible
    distances, is_compared = jnp.zeros(count, np.float32), False
    values, drawn = jax.tree.leaves(seen), jax.tree.leaves(candidates.observations)
    readings = [
        (marks == 0) & (x.dtype.kind in "biu")
        for x, marks in zip(values, copies.marks, strict=True)
    ]
    is_strict = is_impossible | (logs is None and sum(map(np.sum, readings)) <= _FEW_READINGS)
    for own, value, marks, is_reading in zip(drawn, values, copies.marks, readings, strict=True):
        own, value = own.reshape(count, value.size), value.reshape(1, value.size)
        counts = ((marks > 0) | (logs is None)).reshape(value.shape)
        differs = is_strict[:, None] & is_reading.reshape(value.shape) & (own != value)
        misfits += differs.sum(axis=1, dtype=np.float32)
        if counts.any():
            gaps, is_compared = jnp.where(counts, _gaps(own, value), 0), True
            is_far = gaps > _FAR
            each = jnp.where(is_far.all(axis=0, keepdims=True), 1, np.float32(_RARE))
            misfits += (is_far * each).sum(axis=1)
            distances += (jnp.minimum(gaps, 1e6) ** 2).sum(axis=1)
    if is_compared:
        misfits += _nearness(jnp.where(misfits == misfits.min(), distances, np.inf))
    logs = jnp.zeros_like(misfits) if logs is None else jnp.where(is_impossible, 0, logs)
    return misfits, jnp.minimum(logs, 1e30).astype(np.float32)


def _nearness(distances: jax.Array) -> jax.Array:
    """float32[N]: 0 for an exact fit, or else up to a misfit for the nearest, and ∞ for others."""
    ranked, exact = jnp.sort(distances), np.float32(_ROUNDING**2)
    is_finite, fits = ranked < np.inf, (distances <= exact).sum()
    # Where most values differ, no exact fit is expected, and a lone one must not displace the rest.
    are_few = 2 * ((ranked[1:] == ranked[:-1]) & is_finite[1:]).sum() + 2 >= is_finite.sum()
    is_exact = fits >= jnp.where(are_few, 1, _SURE)
    is_near = distances <= jnp.where(is_exact, exact, ranked[int(_NEAREST * len(ranked))])
    misfit = ~is_exact * jnp.where(are_few, np.float32(1), np.float32(_INEXACT))
    return jnp.where(is_near & (distances < np.inf), misfit, np.inf)


def _gaps(own: jax.Array, value: jax.Array) -> jax.Array:
    """float32[N, R], in standard deviations, and 0 within rounding. NaNs are alike."""
    is_same = (own == value) | (own != own) & (value != value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        gaps, slack = own - value, _ROUNDING * abs(value)
    else:  # words of bits and flags have no order
        is_number = jnp.issubdtype(value.dtype, jnp.signedinteger)
        gaps, slack = own - value if is_number else ~is_same, jnp.zeros(())
    gaps = jnp.where(is_same, 0, gaps).astype(np.float32)
    is_finite = jnp.isfinite(gaps)
    spread = jnp.nan_to_num(gaps.std(axis=0, where=is_finite, keepdims=True))
    is_same |= (gaps == gaps[:1]).all(axis=0, keepdims=True) & (abs(gaps) <= slack)
    return jnp.where(is_same, 0, jnp.where(is_finite, abs(gaps) / spread, np.inf))
