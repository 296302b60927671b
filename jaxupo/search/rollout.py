"""Playing on from the leaves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.lanewise import add_to_row, any_lane, highest, select
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import below
from jaxupo.search import action_sets
from jaxupo.search.task import Scenario, Task
from jaxupo.search.tree.descent import Walk

_ENDED = -1  # as a lane's `stop`: it reached a terminal state


class Rollout(NamedTuple):
    """Rollouts under way. A lane joins when `depth` reaches its leaf, and plays until `stop`.

    Attributes:
        depth: int32. On a CPU it is one scalar. On an accelerator each lane starts at its leaf.
        stop: int32[L]
        rewards: float[D + 1, L], the reward at each depth below D, then the discounted sum of all
            later ones. So one addition a step both records a reward and counts it.
        weight: float[L], the discount on whatever comes next.
    """

    depth: jax.Array
    state: State
    stop: jax.Array
    rewards: Any
    weight: jax.Array


def outcome(task: Task, walk: Walk, rollout: Rollout) -> tuple[jax.Array, jax.Array]:
    """What each rollout earned (float[L]), and the trajectory's first rewards (float[D, L])."""
    depth, earned = task.shape.depth, jnp.asarray(rollout.rewards)
    in_tree = jnp.arange(depth)[:, None] < walk.length[None]
    rewards = jnp.where(in_tree, walk.path.rewards[:depth], earned[:depth])
    return _total(task, walk.length, earned), rewards


def play_on(
    task: Task, scenario: Scenario, state: State, length: jax.Array, ended: jax.Array
) -> Rollout:
    """The finished rollouts from leaves at these depths."""
    rollout = _start(task, state, length, ended)
    return rollout if task.shape.rollout_length == 0 else _play(task, scenario, length, rollout)


def total_value(task: Task, length: jax.Array, rollout: Rollout) -> jax.Array:
    """float[L], from the leaves on."""
    return _total(task, length, jnp.asarray(rollout.rewards)) + value_beyond(task, rollout)


def _start(task: Task, state: State, length: jax.Array, ended: jax.Array) -> Rollout:
    stop = task.limit
    if task.shape.rollout_length is not None:
        stop = jnp.minimum(stop, length + task.shape.rollout_length)
    stop = jnp.where(ended, _ENDED, stop)
    rewards = jnp.zeros((task.shape.depth + 1, len(stop)), task.dtype)
    weight = jnp.ones(stop.shape, task.dtype)
    if is_accelerated():  # with every array of one shape, many steps fuse into one kernel
        return Rollout(length, state, stop, tuple(rewards), weight)
    first = -highest(-jnp.where(length < stop, length, task.shape.lookahead))
    return Rollout(first, state, stop, rewards, weight)


def _play(task: Task, scenario: Scenario, start: jax.Array, rollout: Rollout) -> Rollout:
    last, most = highest(rollout.stop), task.shape.lookahead - 1

    def goes_on(now: Rollout) -> jax.Array:
        if now.depth.ndim:
            return any_lane(now.depth < now.stop)
        return now.depth < (highest(now.stop) if task.can_end else last)

    most = min(most, task.shape.rollout_length or most)
    return loops.bounded_loop(
        goes_on, lambda now: _one_step(task, scenario, start, now), rollout, most
    )


def _one_step(task: Task, scenario: Scenario, start: jax.Array, rollout: Rollout) -> Rollout:
    depth, state, stop, rewards, weight = rollout
    legal = task.model.legal and task.model.legal(state)
    playing = (start <= depth) & (depth < stop)
    if legal is not None:
        playing &= ~action_sets.is_empty(legal)
    action = _rollout_action(task, scenario, depth, state, legal)
    successor, reward, done = task.model.step(scenario.world.offset(depth), state, action)
    if task.query.discount is not None:
        reward = jnp.where(depth < task.shape.depth, reward, weight * reward)
        weight = jnp.where(playing, weight * task.query.discount.astype(task.dtype), weight)
    row = jnp.minimum(depth, task.shape.depth)
    return Rollout(
        depth=depth + 1,
        state=select(playing, successor, state),
        stop=stop if done is None else jnp.where(playing & done, _ENDED, stop),
        rewards=add_to_row(rewards, row, jnp.where(playing, reward, 0)),
        weight=weight,
    )


def _total(task: Task, start: jax.Array, rewards: jax.Array) -> jax.Array:
    """The discounted sum float[L] of `Rollout.rewards`, for rollouts that began at `start`."""
    *first, later = jnp.unstack(rewards)
    total, weight = jnp.zeros_like(later), jnp.ones_like(later)
    for depth, reward in enumerate(first):
        total += weight * reward
        if task.query.discount is not None:
            weight *= jnp.where(start <= depth, task.query.discount.astype(task.dtype), 1)
    return total + later


def _rollout_action(
    task: Task, scenario: Scenario, depth: jax.Array, state: State, legal: jax.Array | None
) -> jax.Array:
    """The policy's action where it is legal, and otherwise a random legal one, as int32[L]."""
    num_actions, bits = task.shape.num_actions, scenario.choice.bits(depth)
    if legal is None:
        random = below(bits, num_actions)
    elif task.shape.pairing:
        random = action_sets.draw_alike(bits, legal, num_actions)
    else:
        random = action_sets.draw(bits, legal, num_actions)
    if task.model.policy is None:
        return random
    action = task.model.policy(scenario.choice.offset(depth), state)
    usable = (action >= 0) & (action < num_actions)
    if legal is not None:
        usable &= ~action_sets.is_empty(legal & action_sets.only(action, num_actions))
    return jnp.where(usable, action, random)


def value_beyond(task: Task, rollout: Rollout) -> jax.Array | float:
    """The discounted leaf value of the rollouts that were cut before the episode's end."""
    if task.model.leaf_value is None:
        return 0.0
    steps_left = task.query.steps_left - rollout.stop
    goes_on = (rollout.stop != _ENDED) & (steps_left > 0)
    if task.model.legal is not None:
        goes_on &= ~action_sets.is_empty(task.model.legal(rollout.state))
    value = task.model.leaf_value(rollout.state, steps_left).astype(task.dtype)
    return jnp.where(goes_on, rollout.weight * value, 0)
