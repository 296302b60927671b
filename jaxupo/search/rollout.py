"""Playing on from the leaves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.domain import State
from jaxupo.hashing import below
from jaxupo.lanes import max_lane, select
from jaxupo.search import action_sets
from jaxupo.search.descent import Walk
from jaxupo.search.task import Dice, Task

_ENDED = -1  # as a lane's `stop`: it reached a terminal state


class Gain(NamedTuple):
    """A discounted sum of rewards, and the discount on whatever comes next. Each is float[L]."""

    value: jax.Array
    weight: jax.Array


class Rollout(NamedTuple):
    """Rollouts under way. A lane joins when `depth` reaches its leaf, and plays until `stop`.

    Attributes:
        depth: int32 scalar.
        stop: int32[L]
    """

    depth: jax.Array
    state: State
    stop: jax.Array
    gain: Gain


def roll_out(task: Task, dice: Dice, walk: Walk) -> tuple[jax.Array, jax.Array]:
    """Each leaf's value (float[L]), and the whole trajectory's first rewards (float[D, L])."""
    depth, rollout = task.shape.depth, _start(task, walk)
    rewards = jnp.zeros((depth, len(walk.length)), task.dtype)
    if task.shape.rollout_length != 0:
        rollout, rewards = _play(task, dice, walk.length, rollout)
    in_tree = jnp.arange(depth)[:, None] < walk.length[None]
    rewards = jnp.where(in_tree, walk.path.rewards[:depth], rewards)
    return rollout.gain.value + _value_beyond(task, rollout), rewards


def _start(task: Task, walk: Walk) -> Rollout:
    stop = task.limit
    if task.shape.rollout_length is not None:
        stop = jnp.minimum(stop, walk.length + task.shape.rollout_length)
    stop = jnp.where(walk.ended, _ENDED, stop)
    zeros = jnp.zeros(stop.shape, task.dtype)
    first = -max_lane(-jnp.where(walk.length < stop, walk.length, task.shape.lookahead))
    return Rollout(first, walk.state, stop, Gain(zeros, zeros + 1))


def _play(task: Task, dice: Dice, start: jax.Array, rollout: Rollout) -> tuple[Rollout, jax.Array]:
    """The finished rollouts, and their rewards at depths below D (float[D, L]).

    Play goes in stretches: one step for each recorded depth, then all the rest. A one-step
    stretch gains just its reward, so the loop that takes most of the time records nothing.
    """
    last, nothing = max_lane(rollout.stop), rollout.gain

    def stretch(before: Rollout, end: jax.Array) -> tuple[Rollout, jax.Array]:
        def unfinished(now: Rollout) -> jax.Array:
            return now.depth < jnp.minimum(end, max_lane(now.stop) if task.can_end else last)

        after = lax.while_loop(
            unfinished, lambda now: _one_step(task, dice, start, now), before._replace(gain=nothing)
        )
        return after._replace(gain=_then(task, before.gain, *after.gain)), after.gain.value

    # Depth 0 is always in the tree, and its row is only a placeholder.
    ends = jnp.array([*range(2, task.shape.depth + 1), task.shape.lookahead], jnp.int32)
    rollout, gains = lax.scan(stretch, rollout, ends)
    return rollout, jnp.roll(gains, 1, axis=0)[: task.shape.depth]


def _then(task: Task, gain: Gain, value: jax.Array, weight: jax.Array | None) -> Gain:
    if task.query.discount is None or weight is None:
        return gain._replace(value=gain.value + value)
    return Gain(gain.value + gain.weight * value, gain.weight * weight)


def _one_step(task: Task, dice: Dice, start: jax.Array, rollout: Rollout) -> Rollout:
    depth, state, stop, gain = rollout
    legal = task.model.legal and task.model.legal(state)
    playing = (start <= depth) & (depth < stop)
    if legal is not None:
        playing &= ~action_sets.is_empty(legal)
    action = _rollout_action(task, dice, depth, state, legal)
    successor, reward, done = task.model.step(dice.world.offset(depth), state, action)
    discount = task.query.discount
    weight = None if discount is None else jnp.where(playing, discount.astype(task.dtype), 1)
    return Rollout(
        depth=depth + 1,
        state=select(playing, successor, state),
        stop=stop if done is None else jnp.where(playing & done, _ENDED, stop),
        gain=_then(task, gain, jnp.where(playing, reward, 0), weight),
    )


def _rollout_action(
    task: Task, dice: Dice, depth: jax.Array, state: State, legal: jax.Array | None
) -> jax.Array:
    """The policy's action where it is legal, and otherwise a random legal one, as int32[L]."""
    num_actions, bits = task.shape.num_actions, dice.choice.bits(depth)
    if legal is None:
        random = below(bits, num_actions)
    else:
        random = action_sets.draw(bits, legal, num_actions)
    if task.model.policy is None:
        return random
    action = task.model.policy(dice.choice.offset(depth), state)
    usable = action[None] == jnp.arange(num_actions)[:, None]
    if legal is not None:
        usable &= action_sets.unpack(legal, num_actions)
    return jnp.where(usable.any(axis=0), action, random)


def _value_beyond(task: Task, rollout: Rollout) -> jax.Array | float:
    """The discounted leaf value of the rollouts that were cut before the episode's end."""
    if task.model.leaf_value is None:
        return 0.0
    steps_left = task.query.steps_left - rollout.stop
    goes_on = (rollout.stop != _ENDED) & (steps_left > 0)
    if task.model.legal is not None:
        goes_on &= ~action_sets.is_empty(task.model.legal(rollout.state))
    value = task.model.leaf_value(rollout.state, steps_left).astype(task.dtype)
    return jnp.where(goes_on, rollout.gain.weight * value, 0)
