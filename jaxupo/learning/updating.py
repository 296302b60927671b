"""One step of PPO (Schulman et al., 2017) on a round's steps, across all devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxupo.learning.aids import Aids
from jaxupo.learning.collecting import AXIS, Segment, Sizes
from jaxupo.learning.features import Entries, actors_part, encoded
from jaxupo.learning.heads import Head
from jaxupo.learning.network import Layer, Network, orthogonalised, outputs_of
from jaxupo.learning.weights import Trend, Weights
from jaxupo.simulation.rollout import steps_worth

_CLIP, _TRACE, _BATCHES = 0.2, 0.9, 8  # PPO's ε, the λ of the advantages, and steps of descent
_SMALL_BATCH = 512  # steps, below which the optimiser takes as long as the gradient
_CRITIC_TRACE = 0.99  # λ. Each step that rests on its own estimate shrinks a late reward.
_CRITIC_RATE = 0.4  # over the actor's
_MUON_RATES, _ADAM_RATE = (5, 1), 0.15  # over `Pace.rate`, the former for each hidden layer
_DIRECT_RATE = 5  # over that of Adam. Its inputs are smaller than a hidden layer's outputs.
# A trial is ruinous at this many deviations of the advantages. The others pull the policy toward
# them: at most with this weight over the caution's, once this share is ruinous.
_RUINOUS, _PULL, _OFTEN = 4, 25, 0.1
_TINY = np.float32(1e-30)
_ADAM, _MOMENTUM = optax.scale_by_adam(b2=0.99), optax.trace(0.9, nesterov=True)

Networks = tuple[Network, Network]  # the actor and the critic


class Pace(NamedTuple):
    """What changes as the budget is spent."""

    rate: Any
    caution: Any  # the weight of the divergence from random play
    discount: Any
    shrinking: Any  # of the spread in one round, at most


class _Batch(NamedTuple):
    """The first axes are [T, L], or one of steps. A trial's advantage is its pull."""

    entries: Entries
    draws: Any
    log_probabilities: jax.Array
    advantages: jax.Array
    targets: jax.Array
    counts: jax.Array
    aids: Aids


def first_moments(weights: Weights) -> Any:
    networks = weights.actor, weights.critic
    return _ADAM.init(networks), _MOMENTUM.init(networks)


def update(
    head: Head,
    sizes: Sizes,
    is_game: bool,
    weights: Weights,
    moments: Any,
    last: Entries,
    segment: Segment,
    pace: Pace,
) -> tuple[Weights, Any, jax.Array]:
    """The new weights and moments, and whether no reward was NaN or +∞."""
    count = _BATCHES if sizes.steps * sizes.lanes >= _BATCHES * _SMALL_BATCH else _BATCHES // 2
    batches = functools.partial(jax.tree.map, lambda x: _in_batches(x, count))
    found = lax.map(jax.vmap(weights.value), batches(segment.entries))
    values = found.reshape(segment.rewards.shape), jax.vmap(weights.value)(last)
    whole, trend = _judged(segment, last, values, weights.trend, sizes.members, is_game, pace)

    def one_batch(now: tuple[Networks, Any], batch: _Batch) -> Any:
        slopes = jax.grad(functools.partial(_loss, head, weights, pace, batch))(now[0])
        return _descended(*now, lax.pmean(slopes, AXIS), pace), None

    start = (weights.actor, weights.critic), moments
    ((actor, critic), moments), _ = lax.scan(one_batch, start, batches(whole))
    is_finite = _mean(~(segment.rewards < np.inf)) == 0
    return weights._replace(actor=actor, critic=critic, trend=trend), moments, is_finite


def _judged(
    segment: Segment,
    last: Entries,
    found: tuple[jax.Array, jax.Array],
    before: Trend,
    members: int,
    is_game: bool,
    pace: Pace,
) -> tuple[_Batch, Trend]:
    """The steps with their advantages and targets, given the values [T, L] and the `last` ones [L].

    In a game the networks speak for the mover, and the estimates in between for player 0.
    """
    signs, last_sign = (each.sign if is_game else 1 for each in (segment.entries, last))
    values, later = jnp.where(segment.counts, signs * found[0], 0), last_sign * found[1]
    rewards, ends, trials = _without_ruin(segment, pace), segment.ends, segment.aids.is_trial
    estimate = functools.partial(_advantages, rewards, ends, trials, values, later, pace.discount)
    all_steps = estimate(_TRACE)
    own, gains = (jnp.where(trials, 0, each) for each in (all_steps, estimate(_CRITIC_TRACE)))
    steps_left, returns = segment.entries.steps_left, signs * (values + gains)
    trend = _trend(returns, steps_left, pace.discount)
    # A round that misses a rare reward would otherwise scale down all that the critic knows.
    trend = trend._replace(spread=jnp.maximum(trend.spread, pace.shrinking * before.spread))
    targets = (returns - trend.at(steps_left)) / (trend.spread + _TINY)
    advantages = signs * _less_luck(_standardised(own), members)
    advantages = _standardised(advantages) + pace.caution * _for_moving(segment)
    pulls = _pulls(all_steps < -_RUINOUS * _size(own), trials)
    advantages = jnp.where(trials, pace.caution * pulls, advantages)
    return _Batch(*segment[1:4], advantages, targets, segment.counts, segment.aids), trend


def _in_batches(array: jax.Array, count: int) -> jax.Array:
    return array.reshape(count, len(array) * array.shape[1] // count, *array.shape[2:])


def _mean(array: jax.Array) -> jax.Array:
    return lax.pmean(array.mean(dtype=np.float32), AXIS)


def _size(array: jax.Array) -> jax.Array:
    """The root of the mean square, without overflow."""
    unit = _mean(jnp.abs(array)) + _TINY
    return unit * jnp.sqrt(_mean((array / unit) ** 2))


def _standardised(array: jax.Array) -> jax.Array:
    centred = array - _mean(array)
    return centred / (_size(centred) + _TINY)


def _without_ruin(segment: Segment, pace: Pace) -> jax.Array:
    """The rewards. A dead end or −∞ costs more than the worst that was seen, for all steps left."""
    is_ruin = segment.rewards == -np.inf
    rewards = jnp.where(is_ruin, 0, segment.rewards)
    worst = lax.pmin(jnp.minimum(rewards.min(), 0), AXIS) - _size(rewards)
    steps = steps_worth(segment.entries.steps_left.astype(np.float32), pace.discount)
    return jnp.where(is_ruin, jnp.where(worst < 0, worst, -1) * steps, rewards)


def _advantages(
    rewards: jax.Array,
    ends: jax.Array,
    trials: jax.Array,
    values: jax.Array,
    last: jax.Array,
    discount: Any,
    trace: float,
) -> jax.Array:
    """Generalised advantage estimates [T, L]. What follows a trial does not count before it."""
    later = jnp.where(ends, 0, jnp.concatenate([values[1:], last[None]]))

    def back(after: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        advantage = step[0] + jnp.where(step[1], 0, discount * trace * after)
        return advantage, advantage

    cuts = ends | jnp.concatenate([trials[1:], jnp.zeros_like(trials[:1])])
    errors = rewards + discount * later - values
    return lax.scan(back, jnp.zeros_like(last), (errors, cuts), reverse=True)[1]


def _less_luck(advantages: jax.Array, members: int) -> jax.Array:
    """Without what a group's other members predict. They do not depend on this one's action."""
    own = advantages.reshape(len(advantages), members, -1)
    others = (own.sum(axis=1, keepdims=True) - own) / (members - 1)
    share = jnp.clip(_mean(own * others) / (_mean(others**2) + _TINY), 0, 1)
    return (own - share * others).reshape(advantages.shape)


def _for_moving(segment: Segment) -> jax.Array:
    """The advantages [T, L] that raise the log of the share of steps that change the state.

    Where most actions do nothing, random play gets nowhere. Where few do, these are small.
    """
    share = _mean(segment.moves)
    return (segment.moves - share) / (share + 1 / segment.moves.size)


def _pulls(is_ruinous: jax.Array, trials: jax.Array) -> jax.Array:
    """The weights [T, L] of the trials' log-probabilities. Where none is ruinous they are 0."""
    share = _mean(is_ruinous & trials) / (_mean(trials) + _TINY)
    return jnp.where(is_ruinous, 0, _PULL * jnp.minimum(share / _OFTEN, 1))


def _trend(returns: jax.Array, steps_left: jax.Array, discount: jax.Array) -> Trend:
    """By least squares."""
    steps = steps_worth(steps_left.astype(np.float32), discount)
    centred = steps - _mean(steps)
    rate = _mean(centred * (returns - _mean(returns))) / (_mean(centred**2) + np.float32(0.01))
    offset = _mean(returns - rate * steps)
    return Trend(offset, rate, _size(returns - rate * steps - offset), discount)


def _loss(head: Head, weights: Weights, pace: Pace, batch: _Batch, networks: Networks) -> jax.Array:
    def of_step(step: _Batch) -> jax.Array:
        inputs = encoded(weights.encoding, step.entries)
        own = actors_part(weights.encoding, inputs, step.aids.shown)
        odds = head.odds(outputs_of(networks[0], own, weights.leak), step.draws)
        ratio = jnp.exp(jnp.minimum(odds.log_probability - step.log_probabilities, 2))
        clipped = jnp.clip(ratio, 1 - _CLIP, 1 + _CLIP)
        gain = jnp.minimum(ratio * step.advantages, clipped * step.advantages)
        gain = jnp.where(step.aids.is_trial, step.advantages * odds.log_probability, gain)
        error = outputs_of(networks[1], inputs, weights.leak)[0] - step.targets
        return error**2 + jnp.where(step.counts, pace.caution * odds.divergence - gain, 0)

    return jax.vmap(of_step)(batch).mean()


def _descended(networks: Networks, moments: Any, slopes: Networks, pace: Pace) -> Any:
    """The hidden layers' weights move by Muon, and the rest by Adam."""
    (scaled, adam), (smooth, momentum) = (
        each.update(slopes, own) for each, own in zip((_ADAM, _MOMENTUM), moments, strict=True)
    )

    def moved(network: Network, scaled: Network, smooth: Network, rate: jax.Array) -> Network:
        moves = list(jax.tree.map(lambda move: _ADAM_RATE * move, scaled))
        for at, own in enumerate(_MUON_RATES):
            moves[at] = Layer(own * orthogonalised(smooth[at].weights), moves[at].bias)
        moves[3:] = [Layer(_DIRECT_RATE * weights, bias) for weights, bias in moves[3:]]
        return jax.tree.map(lambda old, move: old - rate * move, network, tuple(moves))

    rates = pace.rate, _CRITIC_RATE * pace.rate
    return tuple(map(moved, networks, scaled, smooth, rates)), (adam, momentum)
