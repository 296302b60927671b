"""pgx's single-player games as domains."""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxupo.adapters import observations
from jaxupo.adapters._shared import LOOKAHEAD, OPEN_HORIZON, building, settled
from jaxupo.errors import JaxupoError, import_extra, unknown_name
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.porting import check_is_not_gymnasium
from jaxupo.vetting.hidden import Observed

# These follow from the position, or say how it was reached.
_NOT_POSITION = ("observation", "rewards", "legal_action_mask", "current_player", "_step_count")


def load(problem: str, /, hidden: bool | None = None) -> Domain:
    """A game by its pgx name.

    Args:
        hidden: Whether it is played on beliefs. By default, if its observation hides anything.
    """
    pgx = import_extra("pgx", "pgx")
    if problem not in names():
        raise unknown_name("pgx game", problem, names())
    with building(f"pgx:{problem}"):
        return from_pgx(pgx.make(problem), hidden=hidden)


def names() -> list[str]:
    """pgx's games. Those for two players are refused."""
    return sorted(import_extra("pgx", "pgx").available_envs())


def from_pgx(env: Any, *, hidden: bool | None = None) -> Domain:
    """A single-player pgx game as a domain. Its states are pgx's own.

    Args:
        hidden: As for `from_gymnax`. An observation is `(observation, legal_action_mask)`.
    """
    check_is_not_gymnasium(env)
    if not isinstance(env, import_extra("pgx", "pgx").Env):
        raise JaxupoError(f"from_pgx needs a pgx.Env, such as pgx.make('2048'), not {env!r}.")
    if env.num_players != 1:
        raise JaxupoError(
            f"{env.id} has {env.num_players} players, and jaxupo plans for one. "
            "Choose 2048 or a minatar game, or write a Domain whose step plays the opponents."
        )
    return observations.as_played(*_as_domain(env), hidden)


def _as_domain(env: Any) -> tuple[Domain, Observed]:
    def reset(key: chex.PRNGKey) -> tuple[State, Any]:
        state = env.init(key)
        return state, (state.observation, state.legal_action_mask)

    def step(key: chex.PRNGKey, state: State, action: jax.Array) -> tuple[State, Any, Any, Any]:
        is_over = _is_over(state)
        flags = {name: getattr(state, name) & is_over for name in ("terminated", "truncated")}
        state = env.step(state.replace(**flags), action, key)
        seen = state.observation, state.legal_action_mask
        return state, state.rewards[0], state.terminated | state.truncated, seen

    settled_reset, settled_step = settled(env.init, lambda *arguments: step(*arguments)[:3])
    domain = Domain(
        name=f"pgx:{env.id}",
        num_actions=jax.eval_shape(settled_reset, jax.random.key(0)).legal_action_mask.shape[0],
        horizon=OPEN_HORIZON,
        lookahead=LOOKAHEAD,
        reset=settled_reset,
        step=settled_step,
        legal_actions=_legal_actions,
        state_identity=_position,
        show_state=lambda state: str(jax.tree.map(lambda leaf: leaf.tolist(), _position(state))),
    )
    return domain, Observed(reset, step, _masked)


def _masked(state: State, seen: tuple[jax.Array, jax.Array]) -> State:
    return state.replace(
        legal_action_mask=seen[1], terminated=False, truncated=False, _step_count=0
    )


def _is_over(state: State) -> jax.Array:
    """pgx's `auto_reset` gives a new game's first state the flags of the last game's end."""
    return jnp.logical_or(state.terminated, state.truncated) & (state._step_count > 0)


def _legal_actions(state: State) -> jax.Array:
    """bool[A]. pgx marks every action as legal once the game is over."""
    return state.legal_action_mask & ~_is_over(state)


def _position(state: State) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(state)]
    return {name: getattr(state, name) for name in names if name not in _NOT_POSITION}
