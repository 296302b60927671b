"""One search's model, for many workers at once."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import action_sets
from jaxupo.search.task import Dice, Task


def spread(tree: Any, count: int) -> Any:
    """With a last axis of workers."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, count)), tree)


def for_workers(task: Task, count: int, **shape: Any) -> Task:
    """One lane's task as one of `count` lanes."""
    model = jax.tree.map(lambda function: jax.vmap(function, -1, -1), task.model, is_leaf=callable)
    query, limit, legal = spread(
        (task.query._replace(memory=None), task.limit, task.root_legal), count
    )
    return task._replace(
        shape=dataclasses.replace(task.shape, **shape),
        model=model,
        query=query,
        limit=limit,
        root_legal=legal,
    )


def identify(task: Task, state: State) -> Stream:
    return task.model.fingerprint(jnp.zeros_like(task.limit), state)


def first_step(
    task: Task, dice: Dice, state: State, action: jax.Array
) -> tuple[State, jax.Array, jax.Array]:
    """The successor, the reward, and whether play is over there."""
    state, reward, done = task.model.step(dice.world.offset(0), state, action)
    done = jnp.zeros(action.shape, bool) if done is None else done
    if task.model.legal is not None:
        done |= action_sets.is_empty(task.model.legal(state))
    return state, reward, done
