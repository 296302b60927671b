"""Playing an open-loop sequence on scenarios that the search has not seen."""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions import vectors
from jaxupo.actions.ranges import vector_step
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.problem.calls import checked_legal_actions, checked_step
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.spaces import Action

SCENARIOS = 256


def replay(domain: Domain, key: chex.PRNGKey, state: State, sequence: Action) -> np.ndarray:
    """float[SCENARIOS, H]: the undiscounted reward of each step, or 0 once play has ended."""
    step = functools.partial(_listed_step if domain.action_space is None else _space_step, domain)
    length = len(jax.tree.leaves(sequence)[0])

    def one_step(now: tuple[State, jax.Array], inputs: tuple[chex.PRNGKey, Action]) -> Any:
        (state, is_over), (key, action) = now, inputs
        successor, reward, done = step(key, state, action)
        return (select(is_over, state, successor), is_over | done), jnp.where(is_over, 0, reward)

    def one_scenario(key: chex.PRNGKey) -> jax.Array:
        inputs = jax.random.split(key, length), sequence
        return jax.lax.scan(one_step, (state, jnp.bool_(False)), inputs)[1]

    return np.asarray(jax.jit(jax.vmap(one_scenario))(jax.random.split(key, SCENARIOS)))


def _space_step(domain: Domain, key: chex.PRNGKey, state: State, action: Action) -> Any:
    """As in the search, the action is clipped to the state's bounds and repaired."""
    return vector_step(domain, key, state, vectors.to_vector(domain.action_space, action))


def _listed_step(domain: Domain, key: chex.PRNGKey, state: State, action: jax.Array) -> Any:
    """As in the search, −1 or an illegal action becomes a random legal one."""
    legal, (draw_key, step_key) = checked_legal_actions(domain, state), jax.random.split(key)
    drawn = jnp.where(legal, jax.random.uniform(draw_key, legal.shape), -1).argmax()
    action = jnp.where((action >= 0) & legal[action], action, drawn.astype(jnp.int32))
    successor, reward, done = checked_step(domain, step_key, state, action)
    return successor, jnp.where(legal.any(), reward, 0), done | ~legal.any()
