"""gymnax environments as domains."""

import dataclasses
import warnings
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxupo.adapters._shared import (
    LOOKAHEAD,
    building,
    hidden_state_error,
    hidden_state_text,
    settled,
)
from jaxupo.errors import JaxupoError, import_extra, unknown_name
from jaxupo.problem.domain import Domain, State

_SECRETS = {
    "BernoulliBandit-misc": "the arms' odds",
    "GaussianBandit-misc": "the arms' means",
    "MetaMaze-misc": "the goal's position",
    "MNISTBandit-bsuite": "the label",
    "SimpleBandit-bsuite": "the arms' rewards",
}
_SECRETS_LET_THROUGH = {  # released programs load these, so they only warn
    "DeepSea-bsuite": "which way each action leads",
    "DiscountingChain-bsuite": "which chain pays most",
    "MemoryChain-bsuite": "the bits to remember",
}


def load(problem: str, /, **parameters: Any) -> Domain:
    """A registered environment. Each parameter goes to its `EnvParams` or else its constructor."""
    gymnax = import_extra("gymnax", "gymnax")
    if problem not in names():
        raise unknown_name("gymnax environment", problem, names())
    if problem in _SECRETS:
        raise hidden_state_error(problem, _SECRETS[problem], "from_gymnax")
    if problem in _SECRETS_LET_THROUGH:
        text = hidden_state_text(problem, _SECRETS_LET_THROUGH[problem])
        warnings.warn(f"{text} Its returns are no fair score.", stacklevel=3)
    with building(f"gymnax:{problem}", list(parameters)):
        env, params = gymnax.make(problem)
        fields = {field.name for field in dataclasses.fields(params)}
        changes = {name: parameters.pop(name) for name in fields & parameters.keys()}
        if parameters:
            env, params = gymnax.make(problem, **parameters)
        return from_gymnax(env, params.replace(**changes))


def names() -> list[str]:
    """The registered environments."""
    return sorted(import_extra("gymnax", "gymnax").registered_envs)


def from_gymnax(env: Any, params: Any = None) -> Domain:
    """A gymnax environment with discrete actions as a domain. Its states are gymnax's own.

    Args:
        env: The environment, without wrappers.
        params: Its `EnvParams`, by default `env.default_params`. `max_steps_in_episode` is the
            horizon. The other fields may be traced.
    """
    environments = import_extra("gymnax.environments.environment", "gymnax")
    if not isinstance(env, environments.Environment):
        raise JaxupoError(
            f"from_gymnax needs a gymnax Environment without wrappers, not {type(env).__name__}. "
            "Write: env, params = gymnax.make(name); from_gymnax(env, params)."
        )
    params = env.default_params if params is None else params
    num_actions = _num_actions(env, params)

    def step(key: chex.PRNGKey, state: State, action: jax.Array) -> tuple[State, Any, Any]:
        # `env.step` would start the next episode by itself.
        _, state, reward, terminated, _ = env.step_env(key, state, action, params)
        return state, reward, jnp.logical_or(terminated, env.is_truncated(state, params))

    horizon = _horizon(params)
    settled_reset, settled_step = settled(lambda key: env.reset_env(key, params)[1], step)
    return Domain(
        name=f"gymnax:{env.name}",
        num_actions=num_actions,
        horizon=horizon,
        lookahead=LOOKAHEAD,
        reset=settled_reset,
        step=settled_step,
    )


def _num_actions(env: Any, params: Any) -> int:
    space = env.action_space(params)
    if not isinstance(space, import_extra("gymnax.environments.spaces", "gymnax").Discrete):
        raise JaxupoError(
            f"{env.name} has continuous or structured actions ({type(space).__name__}), and tree "
            "search needs a Discrete space. Write a jaxupo.Domain that picks from a list of them."
        )
    return space.n


def _horizon(params: Any) -> Any:
    limit = params.max_steps_in_episode
    # Some built-in environments give their limit as a float.
    return int(limit) if isinstance(limit, float) and limit.is_integer() else limit
