"""Environments with gymnax's interface as domains."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.adapters import observations
from jaxupo.adapters._shared import OPEN_HORIZON, Environment, as_box, building, lookahead, settled
from jaxupo.errors import JaxupoError, import_extra, unknown_name
from jaxupo.problem.checks import is_traced
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.factored import MultiBinary, MultiDiscrete
from jaxupo.problem.porting import check_is_not_gymnasium
from jaxupo.problem.spaces import Action, Discrete, Space
from jaxupo.vetting.hidden import Observed

_LIMIT = "max_steps_in_episode"
_OTHER_LIMIT = "max_timesteps"  # Craftax's name for it


def load(problem: str, /, hidden: bool | None = None, **parameters: Any) -> Domain:
    """A registered environment. Each parameter goes to its `EnvParams` or else its constructor.

    Args:
        hidden: Whether it is played on beliefs. By default, if its observation hides anything.
    """
    gymnax = import_extra("gymnax", "gymnax")
    if problem not in names():
        raise unknown_name("gymnax environment", problem, names())
    with building(f"gymnax:{problem}", list(parameters)):
        env, params = gymnax.make(problem)
        fields = {field.name for field in dataclasses.fields(params)}
        changes = {name: parameters.pop(name) for name in fields & parameters.keys()}
        if parameters:
            env, params = gymnax.make(problem, **parameters)
        return _as_played(env, params.replace(**changes), hidden)


def names() -> list[str]:
    """The registered environments."""
    return sorted(import_extra("gymnax", "gymnax").registered_envs)


def from_gymnax(env: Any, params: Any = None, *, hidden: bool | None = None) -> Domain:
    """An environment with gymnax's interface as a domain, on its own states.

    Its base class does not matter, and gymnax itself is not needed.

    Args:
        env: The environment, without wrappers. It has `action_space`, and `reset_env` and
            `step_env` or else `reset` and `step`.
        params: Its `EnvParams`, by default `env.default_params`. `max_steps_in_episode`, or else
            `max_timesteps`, is the horizon. The other fields may be traced.
        hidden: Whether planners take a `Belief` that follows its observations, in place of its
            state. By default a few steps of play show whether the observation hides anything.
    """
    _check_interface(env)
    try:
        params = getattr(env, "default_params", None) if params is None else params
        domain = _as_played(env, params, hidden)
    except JaxupoError:
        raise
    except Exception as error:  # the user's environment can fail in any way
        raise JaxupoError(
            f"{_name(env)} fails when it is called as in gymnax ({type(error).__name__}: {error}). "
            "Check that params are its own, and that under jax.jit reset_env(key, params) returns "
            "(obs, state) and step_env(key, state, action, params) returns "
            "(obs, state, reward, done, info)."
        ) from error
    if domain.horizon == 1 and _only_inherits_limit(type(params)):
        warnings.warn(
            f"The params of {_name(env)} only inherit {_LIMIT} = 1 from their base class, so every "
            f"episode ends after one step. Declare {_LIMIT} in your own EnvParams, also if 1 is "
            f"right, or pass params.replace({_LIMIT}=...).",
            stacklevel=2,
        )
    return domain


def _as_played(env: Any, params: Any, hidden: bool | None) -> Domain:
    untraced = functools.partial(_untraced, env, params)
    return observations.as_played(
        *_as_domain(env, params), hidden, lambda: _as_domain(env, untraced())
    )


def _untraced(env: Any, params: Any) -> Any:
    is_any_traced = any(map(is_traced, jax.tree.leaves(params)))
    if is_any_traced and (defaults := getattr(env, "default_params", None)) is not None:
        return defaults
    return jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, params)


def _as_domain(env: Any, params: Any) -> tuple[Domain, Observed]:
    their_space = env.action_space(params)
    space = _space(_name(env), their_space)
    # `step` starts the next episode by itself, which costs a reset and loses the final state.
    is_split = _has(env, "reset_env", "step_env")
    env_reset, env_step = (env.reset_env, env.step_env) if is_split else (env.reset, env.step)

    def reset(key: chex.PRNGKey) -> tuple[State, Any]:
        observation, state = env_reset(key, params)
        return state, observation

    def step(key: chex.PRNGKey, state: State, action: Action) -> tuple[State, Any, Any, Any]:
        action = _with_tuples(their_space, action)
        observation, state, reward, done, *more_ends, _ = env_step(key, state, action, params)
        if is_split and _has(env, "is_truncated"):  # without it, `done` includes the time limit
            more_ends.append(env.is_truncated(state, params))
        return state, reward, functools.reduce(jnp.logical_or, more_ends, done), observation

    horizon = _horizon(params)
    settled_reset, settled_step = settled(
        lambda key: reset(key)[0], lambda *arguments: step(*arguments)[:3], space
    )
    domain = Environment(
        name=f"gymnax:{_name(env)}",
        action_space=space,
        horizon=horizon,
        lookahead=lookahead(space, horizon),
        reset=settled_reset,
        step=settled_step,
    )
    return domain, Observed(reset, step)


def _name(env: Any) -> str:
    return getattr(env, "name", type(env).__name__)


def _has(env: Any, *methods: str) -> bool:
    """Whether these are its own. A wrapper forwards those that it lacks to what it wraps."""
    return all(
        inspect.getattr_static(env, name, None) is not None and callable(getattr(env, name))
        for name in methods
    )


def _is_bare(env: Any) -> bool:
    if isinstance(env, type) or not _has(env, "action_space"):
        return False
    return _has(env, "reset_env", "step_env") or (
        _has(env, "reset", "step") and not hasattr(env, "step_env")
    )


def _inner(env: Any) -> str | None:
    """The attributes that lead from a wrapper to its environment, such as "._env"."""
    for name, value in getattr(env, "__dict__", {}).items():
        if not isinstance(value, type) and hasattr(value, "action_space"):
            return f".{name}{'' if _is_bare(value) else _inner(value) or ''}"
    return None


def _check_interface(env: Any) -> None:
    check_is_not_gymnasium(env)
    if _is_bare(env):
        return
    if inner := _inner(env):
        raise JaxupoError(
            f"{type(env).__name__} is a wrapper, and from_gymnax needs the environment without "
            f"wrappers. Write from_gymnax(env{inner}, params), and plan from that environment's "
            "state. If the wrapper changes actions or rewards, write a jaxupo.Domain around its "
            "step instead."
        )
    raise JaxupoError(
        "from_gymnax needs an environment object with gymnax's methods reset_env, step_env and "
        f"action_space, not {repr(env)[:80]}. For one of gymnax's own, write: "
        "env, params = gymnax.make(name); from_gymnax(env, params)."
    )


def _space(name: str, theirs: Any) -> Space:
    """A Tuple becomes a dict with the keys 0, 1, ..."""
    if (parts := getattr(theirs, "spaces", None)) is not None:
        items = parts.items() if isinstance(parts, Mapping) else enumerate(parts)
        return {key: _space(name, part) for key, part in items}
    if hasattr(theirs, "n") and not getattr(theirs, "shape", ()):
        return Discrete(int(theirs.n), int(getattr(theirs, "start", 0)))
    if hasattr(theirs, "nvec"):
        return MultiDiscrete(np.asarray(theirs.nvec), start=getattr(theirs, "start", 0))
    if hasattr(theirs, "n"):
        return MultiBinary(tuple(theirs.shape))
    if all(hasattr(theirs, field) for field in ("low", "high", "shape")):
        return as_box(theirs.low, theirs.high, theirs.shape, getattr(theirs, "dtype", "float32"))
    raise JaxupoError(
        f"{name} has structured actions ({type(theirs).__name__}), and jaxupo takes Discrete, Box, "
        "MultiBinary, MultiDiscrete, Dict and Tuple spaces. Write a jaxupo.Domain with an "
        "action_space around its step."
    )


def _with_tuples(theirs: Any, action: Action) -> Any:
    """The action as the environment takes it."""
    if (parts := getattr(theirs, "spaces", None)) is None:
        return action
    if isinstance(parts, Mapping):
        return {key: _with_tuples(part, action[key]) for key, part in parts.items()}
    return tuple(_with_tuples(part, action[at]) for at, part in enumerate(parts))


def _horizon(params: Any) -> Any:
    limit = getattr(params, _LIMIT, getattr(params, _OTHER_LIMIT, None))
    if limit is None:
        return OPEN_HORIZON
    # Some built-in environments give their limit as a float.
    return int(limit) if isinstance(limit, float) and limit.is_integer() else limit


def _only_inherits_limit(kind: type) -> bool:
    """Whether the time limit's default is still the placeholder of gymnax's base class."""
    owners = [each for each in kind.__mro__ if _LIMIT in vars(each)]
    if len(owners) != 1:
        return False
    is_base = owners[0] is not kind or kind.__module__.startswith("gymnax.")
    return is_base and vars(owners[0])[_LIMIT] == 1
