"""One search's model, for many workers at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.kernels import computed_once, in_one_kernel
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets, rollout
from jaxupo.search.task import Scenario, Task

Act = Callable[[Stream, State, jax.Array], jax.Array]  # by depth. −1 is a random action.


def spread(tree: Any, count: int) -> Any:
    """With a last axis of workers."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, count)), tree)


def for_workers(task: Task, count: int) -> Task:
    """One lane's task as one of `count` lanes."""
    model = jax.tree.map(lambda function: jax.vmap(function, -1, -1), task.model, is_leaf=callable)
    query, limit, legal = spread(
        (task.query._replace(memory=None, logits=None), task.limit, task.root_legal), count
    )
    return task._replace(
        model=model,
        query=query,
        limit=limit,
        root_legal=legal,
    )


def simulator(task: Task, most_steps: int, length: int | None) -> rollout.Simulator:
    return rollout.Simulator(
        task.model,
        task.shape.num_actions,
        task.query.steps_left,
        task.limit,
        task.query.discount,
        task.dtype,
        task.can_end,
        most_steps,
        length,
    )


def identify(task: Task, state: State) -> Stream:
    return task.model.fingerprint(jnp.zeros_like(task.limit), state)


def first_step(
    task: Task, scenario: Scenario, state: State, action: jax.Array
) -> tuple[State, jax.Array, jax.Array]:
    """The successor, the reward, and whether play is over there."""
    state, reward, done = task.model.step(scenario.world.offset(0), state, action)
    done = jnp.zeros(action.shape, bool) if done is None else done
    if task.model.legal is not None:
        done |= action_sets.is_empty(task.model.legal(state))
    return state, reward, done


def returns(task: Task, scenario: Scenario, act: Act) -> jax.Array:
    """float[workers], of play from the root. Where `act` is illegal, a random action is taken."""
    zeros, length = jnp.zeros_like(task.limit), task.settings.rollout_length
    task = with_note(task, zeros, lambda state, done, depth: depth + 1)
    model = task.model._replace(policy=lambda stream, now: computed_once(act(stream, *now)))
    # These rollouts take the first step too.
    own = simulator(
        task._replace(model=model), task.shape.lookahead, None if length is None else length + 1
    )

    def play() -> jax.Array:
        played = rollout.play_on(own, scenario, task.query.state, zeros, zeros > 0)
        return rollout.total_value(own, zeros, played)

    return in_one_kernel(play)


def with_note(task: Task, first: Any, update: Callable[[State, Any, Any], Any]) -> Task:
    """On pairs of a state and a note, which each step renews: `update(successor, done, note)`."""
    model = task.model
    legal, leaf_value = model.legal, model.leaf_value

    def step(stream: Stream, now: tuple[State, Any], action: jax.Array) -> Any:
        state, reward, done = model.step(stream, now[0], action)
        return (state, update(state, done, now[1])), reward, done

    return task._replace(
        query=task.query._replace(state=(task.query.state, first)),
        model=model._replace(
            step=step,
            legal=legal and (lambda now: legal(now[0])),
            leaf_value=leaf_value and (lambda now, steps_left: leaf_value(now[0], steps_left)),
        ),
    )
