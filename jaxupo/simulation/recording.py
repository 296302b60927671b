"""Playing a batch in an action space, and keeping the state and the reward of every step."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.kernels import in_one_kernel
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.problem.domain import State
from jaxupo.simulation.batch import Lane, Policy
from jaxupo.simulation.task import Scenario

# Gains on more numbers than this cost more than the step, and a batch is too small to fit them.
_MOST_FEATURES = 64


class Trajectories(NamedTuple):
    """T of them.

    Attributes:
        states: float32[H, S, T], the `features` before each step.
        rewards: float[H, T], discounted, and 0 after the end. The last includes any leaf value.
    """

    states: jax.Array
    rewards: jax.Array


def features(states: State) -> jax.Array:
    """float32[S, T]: the floats and signed integers of T states, or none if they are too many."""
    leaves = jax.tree.leaves(states)
    count = leaves[0].shape[-1] if leaves else 1
    numbers = [leaf.reshape(-1, count) for leaf in leaves if _is_number(leaf)]
    if not 0 < sum(map(len, numbers)) <= _MOST_FEATURES:
        return jnp.zeros((0, count), jnp.float32)
    rows = jnp.concatenate([each.astype(jnp.float32) for each in numbers])
    return jnp.where(jnp.isfinite(rows), rows, 0)


def _is_number(leaf: jax.Array) -> bool:
    kinds = jnp.floating, jnp.signedinteger
    return math.prod(leaf.shape) > 0 and any(jax.dtypes.issubdtype(leaf.dtype, x) for x in kinds)


def recorded(lane: Lane, scenario: Scenario, policy: Policy) -> Trajectories:
    """Of play from the root to the look-ahead. The policy keeps no notes."""
    count, steps = len(scenario.world.low), lane.shape.lookahead
    model, discount = lane.simulator(count).model, lane.query.discount

    def one_step(now: tuple[State, jax.Array], depth: jax.Array) -> Any:
        state, has_ended = now
        action = policy.act(scenario.choice.offset(depth), state, None, depth)
        successor, reward, done = model.step(scenario.world.offset(depth), state, action)
        is_playing = ~has_ended & (depth < lane.limit)
        has_ended = has_ended if done is None else has_ended | is_playing & done
        record = features(state), jnp.where(is_playing, reward, 0)
        return (select(is_playing, successor, state), has_ended), record

    depths, start = jnp.arange(steps, dtype=jnp.int32), (lane.roots(count), jnp.zeros(count, bool))
    (last, has_ended), (states, rewards) = in_one_kernel(
        lambda: loops.scan(one_step, start, depths)
    )
    if model.leaf_value is not None:
        left = jnp.broadcast_to(lane.query.steps_left - lane.limit, count)
        value = jnp.where(has_ended | (left <= 0), 0, model.leaf_value(last, left))
        value = (value if discount is None else discount * value).astype(rewards.dtype)
        rewards += jnp.where(depths[:, None] == lane.limit - 1, value[None], 0)
    if discount is not None:
        rewards *= (discount**depths).astype(rewards.dtype)[:, None]
    return Trajectories(jnp.broadcast_to(states, (*states.shape[:2], count)), rewards)
