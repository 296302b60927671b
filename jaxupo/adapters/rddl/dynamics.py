"""A compiled RDDL problem as a domain. A state is a dict with an array for each state fluent."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.adapters._shared import Step, packed, settled, usual_promotion
from jaxupo.adapters.rddl import fluents
from jaxupo.adapters.rddl.actions import ActionSpace, joint_actions, mentioned
from jaxupo.errors import JaxupoError
from jaxupo.problem.domain import Domain, State

Mask = Callable[[State], jax.Array]


def as_domain(compiler: Any, name: str) -> Domain:
    model = compiler.rddl
    space = ActionSpace(compiler)
    rows = joint_actions(space)
    _check_start(compiler)
    reset, step = settled(lambda key: fluents.make_state(compiler), _step(compiler, space, rows))
    return Domain(
        name=name,
        num_actions=len(rows),
        horizon=model.horizon,
        discount=model.discount,
        reset=reset,
        step=step,
        legal_actions=_legal_actions(compiler, space, rows),
        action_names=space.names(rows),
        make_state=functools.partial(fluents.make_state, compiler),
        show_state=functools.partial(fluents.show_state, model),
        state_identity=packed,
    )


def _non_fluents(compiler: Any) -> dict[str, Any]:
    return {name: compiler.init_values[name] for name in compiler.rddl.non_fluents}


def _holds(compiler: Any, condition: Callable[..., Any], values: dict[str, Any]) -> jax.Array:
    # Conditions draw nothing, but every compiled expression takes a key.
    key = jax.random.key(0)
    return condition(values, _non_fluents(compiler), compiler.model_aux["params"], key)[0]


def _action_arrays(compiler: Any, space: ActionSpace, rows: Any) -> dict[str, jax.Array]:
    arrays = space.unflatten(rows)
    return {name: fluents.as_array(compiler, name, array) for name, array in arrays.items()}


def _step(compiler: Any, space: ActionSpace, rows: np.ndarray) -> Step:
    # Without `check_constraints` termination is never evaluated.
    transition = compiler.compile_transition(check_constraints=True)

    def step(key: chex.PRNGKey, state: State, action: jax.Array) -> tuple[State, Any, Any]:
        table = _action_arrays(compiler, space, rows)
        chosen = {name: array[action] for name, array in table.items()}
        values, log, _ = transition(
            key, chosen, state, _non_fluents(compiler), compiler.model_aux["params"]
        )
        # pyRDDLGym's simulator also stops where a state invariant breaks.
        done = log["termination"] | ~log["invariant"]
        return {name: values[name] for name in state}, log["reward"], done

    return step


def _legal_actions(compiler: Any, space: ActionSpace, rows: np.ndarray) -> Mask | None:
    """The mask of the constraints that listing the actions could not settle, if there are any."""
    masks = [_constraint_mask(compiler, space, rows, index) for index in space.undecided(rows)]
    if not masks:
        return None

    @jax.jit
    @usual_promotion()
    def legal_actions(state: State) -> jax.Array:
        return functools.reduce(jnp.logical_and, (mask(state) for mask in masks))

    return legal_actions


def _constraint_mask(compiler: Any, space: ActionSpace, rows: np.ndarray, index: int) -> Mask:
    """One constraint as bool[A], evaluated once for all actions that look the same to it."""
    used = mentioned(compiler.rddl.preconditions[index])
    seen = np.where([owner in used for owner in space.owners], rows, 0)
    distinct, inverse = np.unique(seen, axis=0, return_inverse=True)
    if len(distinct) == len(rows):
        distinct = rows

    def mask(state: State) -> jax.Array:
        holds = jax.vmap(
            lambda action: _holds(compiler, compiler.preconditions[index], state | action),
            axis_size=len(distinct),
        )(_action_arrays(compiler, space, distinct))
        return holds if distinct is rows else holds[inverse]

    return mask


def _check_start(compiler: Any) -> None:
    if not compiler.terminations:
        return

    @usual_promotion()
    def is_over() -> jax.Array:
        state = fluents.make_state(compiler)
        return jnp.stack([_holds(compiler, rule, state) for rule in compiler.terminations]).any()

    with jax.ensure_compile_time_eval():
        if is_over():
            raise JaxupoError(
                "The initial state is terminal, so there is nothing to plan. "
                "Change init-state or the termination block."
            )
