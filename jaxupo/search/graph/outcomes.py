"""Sampling rows: every action in each walker's state, and a rough value of each successor."""

import jax
import jax.numpy as jnp

from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets, rollout
from jaxupo.search.graph import rows
from jaxupo.search.graph.rows import Rows
from jaxupo.search.graph.shape import LEAF_STEPS, GraphLane
from jaxupo.search.rollout import Rollout, Simulator, steps_worth
from jaxupo.search.task import Scenario


def identify(simulator: Simulator, state: State) -> Stream:
    return simulator.model.fingerprint(jnp.zeros_like(simulator.limit), state)


def first_step(
    simulator: Simulator, scenario: Scenario, state: State, action: jax.Array
) -> tuple[State, jax.Array, jax.Array]:
    """The successor, the reward, and whether play is over there."""
    model = simulator.model
    state, reward, done = model.step(scenario.world.offset(0), state, action)
    done = jnp.zeros(action.shape, bool) if done is None else done
    if model.legal is not None:
        done |= action_sets.is_empty(model.legal(state))
    return state, reward, done


def sample(
    lane: GraphLane,
    stream: Stream,
    states: State,
    depths: jax.Array,
    owners: Stream,
    scenarios: jax.Array,
) -> tuple[Rows, jax.Array]:
    """A row for each of K states, and bool[K]: whether all its numbers were finite."""
    count, actions, length = len(scenarios), lane.shape.num_actions, lane.settings.rollout_length
    steps = LEAF_STEPS if length is None else min(length, LEAF_STEPS)
    state, scenario, steps_left = jax.tree.map(
        lambda leaf: jnp.repeat(leaf, actions, axis=-1),
        (states, Scenario.of(stream, scenarios), lane.query.steps_left - depths),
    )
    simulator = lane.simulator(count * actions)._replace(
        steps_left=steps_left,
        limit=jnp.clip(steps_left, 1, steps + 1),
        most_steps=steps,
        length=steps,
    )
    action = jnp.tile(jnp.arange(actions, dtype=jnp.int32), count)
    state, reward, done = first_step(simulator, scenario, state, action)
    played = rollout.play_on(simulator, scenario, state, jnp.ones_like(action), done)
    kinds = jnp.where(done, rows.ENDS, rows.GOES_ON).reshape(count, actions)
    if simulator.model.legal is not None:
        legal = action_sets.unpack(simulator.model.legal(states), actions).T
        kinds = jnp.where(legal, kinds, rows.ILLEGAL)
    is_used = (kinds != rows.ILLEGAL) & (lane.limit > 0)
    outcomes = reward, identify(simulator, state), *_leaf_estimate(simulator, reward, played)
    outcomes = jax.tree.map(lambda x: jnp.where(is_used, x.reshape(count, actions), 0), outcomes)
    reward, successors, intercepts, slopes = outcomes
    is_finite = jnp.isfinite(reward) & jnp.isfinite(intercepts) & jnp.isfinite(slopes)
    reward, *estimate = (jnp.where(is_finite, x, 0) for x in (reward, intercepts, slopes))
    scenarios = jnp.where(lane.limit > 0, scenarios, 0)  # play is over, so the row stays unused
    new = Rows(owners, scenarios, kinds.astype(jnp.int8), reward, successors, *estimate)
    return new, is_finite.all(axis=1)


def _leaf_estimate(
    simulator: Simulator, reward: jax.Array, played: Rollout
) -> tuple[jax.Array, jax.Array]:
    """Each successor's value as an intercept, and a slope in the worth of its steps left.

    A state may recur with any number of steps left, so one number would not do.
    """
    total = rollout.earned(simulator, jnp.ones_like(played.stop), played)
    goes_on, steps = played.stop > 0, jnp.maximum(played.stop - 1, 0)
    worth = steps_worth(steps, simulator.discount).astype(total.dtype)
    if simulator.model.leaf_value is not None:
        if simulator.model.legal is not None:
            goes_on &= ~action_sets.is_empty(simulator.model.legal(played.state))
        intercept, slope = (jnp.where(goes_on, x, 0) for x in _leaf_value_line(simulator, played))
        return total + played.weight * intercept - slope * worth, slope
    if simulator.length == 0:
        return total, jnp.zeros_like(total)
    # At the episode's last step there is no rollout, and the reward stands in for its mean.
    slope = jnp.where(steps > 0, total / jnp.maximum(worth, 1), reward)
    return jnp.where(goes_on, 0, total), jnp.where(goes_on, slope, 0)


def _leaf_value_line(simulator: Simulator, played: Rollout) -> tuple[jax.Array, jax.Array]:
    """The line through the leaf value with the true steps left and with one step left."""
    leaf_value = simulator.model.leaf_value
    assert leaf_value is not None
    points = jnp.maximum(simulator.steps_left - played.stop, 1), jnp.ones_like(played.stop)
    far, near = (leaf_value(played.state, steps).astype(simulator.dtype) for steps in points)
    width = steps_worth(points[0], simulator.discount).astype(simulator.dtype) - 1
    slope = jnp.where(width > 0, (far - near) / jnp.where(width > 0, width, 1), near)
    return near - slope, slope
