"""jumanji's single-agent environments as domains."""

import dataclasses
import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.adapters._shared import (
    OPEN_HORIZON,
    as_box,
    building,
    hidden_state_error,
    lookahead,
    settled,
    whole_action_mask,
)
from jaxupo.compiler.rewriting.jaxprs import usual_promotion
from jaxupo.errors import JaxupoError, import_extra, unknown_name
from jaxupo.problem.constraints import Constraints
from jaxupo.problem.domain import MAX_ACTIONS, Domain
from jaxupo.problem.exporting import exportable
from jaxupo.problem.factored import MultiDiscrete
from jaxupo.problem.spaces import Box


@exportable("JumanjiState")
class JumanjiState(NamedTuple):
    """A jumanji state with the mask that its time step carried."""

    env_state: Any  # jumanji's own, with None for its key
    action_mask: jax.Array  # flat, and all false once the episode is over. Empty for real actions


def load(problem: str, /, **parameters: Any) -> Domain:
    """A registered environment. The parameters go to its constructor."""
    jumanji = import_extra("jumanji", "jumanji")
    if problem not in names():
        raise unknown_name("jumanji environment", problem, names())
    if problem.startswith("Minesweeper"):
        raise hidden_state_error(problem, "the mines", "from_jumanji")
    with building(f"jumanji:{problem}", parameters), usual_promotion():
        domain = from_jumanji(jumanji.make(problem, **parameters))
    return dataclasses.replace(domain, name=f"jumanji:{problem}")


def names() -> list[str]:
    """The registered environments."""
    return sorted(import_extra("jumanji", "jumanji").registered_environments())


def from_jumanji(env: Any) -> Domain:
    """A single-agent jumanji environment as a domain.

    `domain.make_state(state, timestep)` turns what `env.reset` or `env.step` returned into a
    state to plan from. It drops jumanji's key, which would show the planner the real future.
    An action with several parts is numbered in row-major order, as by `np.ravel_multi_index`.
    If those would be more than 4,096, actions stay as they are, in a `MultiDiscrete`. So do real
    actions, in a `Box`.
    """
    if not isinstance(env, import_extra("jumanji", "jumanji").Environment):
        raise JaxupoError(
            f"from_jumanji needs a jumanji Environment, such as jumanji.make('Game2048-v1'), "
            f"not {env!r}."
        )
    name = type(env.unwrapped).__name__
    _check_one_agent(name, env)
    box = _real_actions(env)
    shape = (0,) if box else _action_shape(name, env)
    space, is_legal = _factored(name, env) if math.prod(shape) > MAX_ACTIONS else (box, None)

    def make_state(state: Any, timestep: Any) -> JumanjiState:
        mask = jnp.zeros(0, bool) if box else _action_mask(name, timestep.observation, shape)
        return JumanjiState(_with_key(state, None), mask & ~timestep.last())

    def step(key: chex.PRNGKey, state: JumanjiState, action: jax.Array) -> tuple[Any, Any, Any]:
        parts = jnp.asarray(action) if space else jnp.stack(jnp.unravel_index(action, shape))
        parts = parts.reshape(env.action_spec.shape)
        env_state = _with_key(state.env_state, _raw(key))
        env_state, timestep = env.step(env_state, parts.astype(env.action_spec.dtype))
        state = make_state(env_state, timestep)
        # As with listed actions, the episode is over once the mask allows none.
        return state, timestep.reward, ~state.action_mask.any() if is_legal else timestep.last()

    horizon = getattr(env, "time_limit", None) or OPEN_HORIZON
    settled_reset, settled_step = settled(
        lambda key: make_state(*env.reset(_raw(key))), step, space
    )
    return Domain(
        name=f"jumanji:{name}",
        num_actions=None if space else math.prod(shape),  # type: ignore[arg-type]
        action_space=space,
        is_legal=is_legal,
        horizon=horizon,
        lookahead=lookahead(space, horizon),
        reset=settled_reset,
        step=settled_step,
        legal_actions=None if space else lambda state: state.action_mask,
        make_state=make_state,
        action_names=[str(parts) for parts in np.ndindex(shape)]
        if shape[1:] and not space
        else None,
        state_identity=lambda state: state.env_state,
    )


def _check_one_agent(name: str, env: Any) -> None:
    agents = getattr(env, "num_agents", 1)
    if agents > 1 or math.prod(env.reward_spec.shape) > 1:
        raise JaxupoError(f"{name} has several agents. Choose an environment with one.")


def _real_actions(env: Any) -> Box | None:
    spec = env.action_spec
    is_array = isinstance(spec, import_extra("jumanji.specs", "jumanji").Array)
    if not is_array or not jnp.issubdtype(spec.dtype, jnp.floating):
        return None
    low, high = getattr(spec, "minimum", -np.inf), getattr(spec, "maximum", np.inf)
    return as_box(low, high, spec.shape, spec.dtype)


def _action_shape(name: str, env: Any) -> tuple[int, ...]:
    """The number of values of each part of an action."""
    specs = import_extra("jumanji.specs", "jumanji")
    if not isinstance(env.action_spec, specs.DiscreteArray | specs.MultiDiscreteArray):
        raise JaxupoError(
            f"{name}'s actions are not a DiscreteArray, a MultiDiscreteArray or an array of "
            "floats. Write a jaxupo.Domain with an action_space around its step."
        )
    return tuple(np.ravel(env.action_spec.num_values).tolist())


def _factored(name: str, env: Any) -> tuple[MultiDiscrete, Constraints | None]:
    """The space, with any mask for each part, and any test by a mask over whole actions."""
    counts, shape = np.asarray(env.action_spec.num_values), _action_shape(name, env)
    mask = jax.eval_shape(
        lambda key: _action_mask(name, env.reset(_raw(key))[1].observation, shape),
        jax.random.key(0),
    )
    if mask.size == counts.size * counts.max():
        rows = *counts.shape, counts.max()
        return MultiDiscrete(counts, mask=lambda state: state.action_mask.reshape(rows)), None
    space = MultiDiscrete(counts)
    return space, whole_action_mask(
        space, lambda state: state.action_mask
    ) if mask.size > 1 else None


def _action_mask(name: str, observation: Any, shape: tuple[int, ...]) -> jax.Array:
    """A flat mask, from whichever field of the observation is named like an action mask.

    If the actions are too many to list, it may have a row for each part, or else be a lone true.
    """
    is_listed = math.prod(shape) <= MAX_ACTIONS
    sizes = [math.prod(shape)] + [len(shape) * max(shape)] * (not is_listed)
    for path, leaf in jax.tree.leaves_with_path(observation):
        field = jax.tree_util.keystr(path[-1:], simple=True).lower()
        if field == "mask" or "legal" in field or ("action" in field and "mask" in field):
            if jnp.size(leaf) in sizes:
                return jnp.asarray(leaf, bool).ravel()
            if "action" in field:
                raise JaxupoError(
                    f"{name}'s {field} has shape {jnp.shape(leaf)}, but its actions have shape "
                    f"{shape}. Write a jaxupo.Domain with a mask entry for each whole action."
                )
    return jnp.ones(math.prod(shape) if is_listed else 1, bool)


def _raw(key: chex.PRNGKey) -> jax.Array:
    """A raw key of the default implementation, which is what jumanji's states hold."""
    return jax.random.bits(key, jax.eval_shape(jax.random.PRNGKey, 0).shape, jnp.uint32)


def _with_key(state: Any, key: jax.Array | None) -> Any:
    if isinstance(state, tuple):
        return state._replace(key=key)  # type: ignore[attr-defined]
    return dataclasses.replace(state, key=key)
