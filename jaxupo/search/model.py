"""The domain as the search calls it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler import keys
from jaxupo.compiler.kernels import computed_once
from jaxupo.compiler.lanes import hoist
from jaxupo.errors import JaxupoError
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.validation import checked_legal_actions, checked_scalar, checked_step
from jaxupo.search import action_sets
from jaxupo.search.fingerprint import fingerprint

RolloutPolicy = Callable[[jax.Array, State, Any], jax.Array]  # (key, state, params) -> action
LeafValue = Callable[[State, jax.Array, Any], jax.Array]  # (state, steps_left, params) -> value


class Model(NamedTuple):
    """Functions for one lane, until `over_lanes` maps them. None means that there is none.

    Attributes:
        step: `(stream, state, action) -> (state, reward, done)`. `done` is None if never true.
        legal: `(state) -> uint32[W]`, an action set.
        fingerprint: `(origin, state) -> Stream`.
        policy: `(stream, state) -> action`, for rollouts.
        leaf_value: `(state, steps_left) -> value`.
    """

    step: Callable[..., tuple[State, jax.Array, jax.Array | None]]
    legal: Callable[..., jax.Array] | None
    fingerprint: Callable[..., Stream]
    policy: Callable[..., jax.Array] | None
    leaf_value: Callable[..., jax.Array] | None


def trace_model(
    domain: Domain,
    state: State,
    policy: RolloutPolicy | None,
    leaf_value: LeafValue | None,
    params: Any,
) -> Model:
    """Trace each of the user's functions once, which also checks what they return."""
    integer = jnp.int32(0)
    identity = domain.state_identity or (lambda state: state)
    holds_arrays = any(leaf.size > 1 for leaf in jax.tree.leaves(state))

    def step(key: jax.Array, state: State, action: jax.Array) -> tuple[State, jax.Array, Any]:
        action = computed_once(action) if holds_arrays else action
        state, reward, done = checked_step(domain, key, state, action)
        return state, reward, None if done is False else jnp.asarray(done)

    def legal(state: State) -> jax.Array:
        return _packed(lambda: checked_legal_actions(domain, state))

    def act(key: jax.Array, state: State) -> jax.Array:
        assert policy is not None
        return checked_scalar("rollout_policy", policy(key, state, params), "integer")

    def value(state: State, steps_left: jax.Array) -> jax.Array:
        assert leaf_value is not None
        return checked_scalar("leaf_value", leaf_value(state, steps_left, params), "number")

    return Model(
        step=_hoist_random(step, state, integer),
        legal=domain.legal_actions and hoist(legal, state),
        fingerprint=hoist(lambda origin, s: fingerprint(origin, identity(s)), integer, state),
        policy=policy and _hoist_random(act, state),
        leaf_value=leaf_value and hoist(value, state, integer),
    )


def _packed(compute_mask: Callable[[], jax.Array]) -> jax.Array:
    """A bool[A] as an action set. If its last operation is a stack, the stack is skipped.

    XLA would write the stack to memory a byte at a time, in every step of every rollout.
    """
    traced = jax.make_jaxpr(compute_mask)()
    jaxpr = traced.jaxpr
    last = jaxpr.eqns[-1] if jaxpr.eqns else None
    if last is None or last.primitive.name != "stack" or last.outvars[0] is not jaxpr.outvars[0]:
        return action_sets.pack(jnp.asarray(jax.core.eval_jaxpr(jaxpr, traced.consts)[0]))
    unstacked = jaxpr.replace(eqns=jaxpr.eqns[:-1], outvars=last.invars)
    return action_sets.pack_each(jax.core.eval_jaxpr(unstacked, traced.consts))


def _hoist_random(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function(key, ...)` as a function of a stream, on cheap keys if it can take them."""

    def on(make_key: Callable[[Stream], jax.Array]) -> Callable[..., Any]:
        stream = Stream(jnp.uint32(0), jnp.uint32(0))
        return hoist(lambda stream, *rest: function(make_key(stream), *rest), stream, *examples)

    try:
        return on(keys.cheap_key)
    except (NotImplementedError, TypeError, ValueError, JaxupoError):
        # jax.random.poisson needs threefry, and so does a state that stores the key.
        # Any other fault comes up again here.
        pass
    return on(keys.threefry_key)
