"""The domain as the search calls it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.host.cost import estimated_seconds
from jaxupo.compiler.lanes import large
from jaxupo.compiler.lanes.batching import (
    gains_from_lanes_last,
    hoist,
    jaxpr_of,
    joins_one_kernel,
    keeping_lanes_last,
    results_of,
    running_as_written,
)
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.rewriting import keys, packing
from jaxupo.compiler.rewriting.jaxprs import entries_or_array
from jaxupo.compiler.rewriting.unrolling import unrolled
from jaxupo.errors import JaxupoError
from jaxupo.problem import vectors
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.validation import (
    as_state,
    checked_legal_actions,
    checked_logits,
    checked_scalar,
    checked_step,
)
from jaxupo.search import action_sets
from jaxupo.search.fingerprint import fingerprint
from jaxupo.search.guides import Guides
from jaxupo.search.ranges import Ranges, vector_step

_LOOP_SECONDS = 5e-9  # that a rollout adds to each step


class Model(NamedTuple):
    """Functions for one lane, until `over_lanes` maps them. None means that there is none.

    Attributes:
        step: `(stream, state, action) -> (state, reward, done)`. `done` is None if never true.
        legal: `(state) -> uint32[W]`, an action set.
        fingerprint: `(origin, state) -> Stream`.
        policy: `(stream, state) -> action`, for rollouts.
        leaf_value: `(state, steps_left) -> value`.
        prior: `(state) -> float32[A]`, logits.
        ranges: `(state) -> Ranges`, for a space. Its actions are then vectors float32[D].
    """

    step: Callable[..., tuple[State, jax.Array, jax.Array | None]]
    legal: Callable[..., jax.Array] | None
    fingerprint: Callable[..., Stream]
    policy: Callable[..., jax.Array] | None
    leaf_value: Callable[..., jax.Array] | None
    prior: Callable[..., jax.Array] | None
    ranges: Callable[..., Ranges] | None = None


Tracer = Callable[[State, Any], tuple[Model, State]]  # `trace_model` of a state and `params`


def fit_one_kernel(functions: Iterable[Any], lanes: int) -> bool:
    """Whether these functions of a model, mapped over so many lanes, can be part of one kernel."""
    return all(joins_one_kernel(each, lanes) for each in functions if each)


def step_cost(model: Model) -> tuple[float, bool]:
    """Roughly the seconds of a simulated step among many, and whether one can end an episode."""
    each_step = (model.step, model.legal, model.policy)
    seconds = _LOOP_SECONDS + sum(estimated_seconds(jaxpr_of(each)) for each in each_step if each)
    return seconds, results_of(model.step)[2] is not None or model.legal is not None


def traced_once(domain: Domain, guides: Guides, params: Any) -> tuple[Model, Tracer]:
    """The model's abstract form, and its `Tracer` for states and `params` of the same types."""
    state = jax.eval_shape(lambda: as_state(domain.reset(jax.random.key(0, impl="threefry2x32"))))
    closed, shapes = jax.make_jaxpr(
        lambda state, params: trace_model(domain, state, guides, params), return_shape=True
    )(state, params)

    def replay(state: State, params: Any) -> tuple[Model, State]:
        leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves((state, params)))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return shapes[0], replay


def trace_model(
    domain: Domain, state: State, guides: Guides = Guides(), params: Any = None
) -> tuple[Model, State]:
    """The model, and `state` in the form that it takes. Tracing checks what functions return."""
    integer, stream = jnp.int32(0), Stream(jnp.uint32(0), jnp.uint32(0))
    (policy, leaf_value, prior), space = guides, domain.action_space
    holds_arrays = any(leaf.size > 1 for leaf in jax.tree.leaves(state))

    def step(key: jax.Array, state: State, action: jax.Array) -> tuple[State, jax.Array, Any]:
        if space is None:
            action = computed_once(action) if holds_arrays else action
        state, reward, done = (checked_step if space is None else vector_step)(
            domain, key, state, action
        )
        return state, reward, None if done is False else jnp.asarray(done)

    def legal(state: State) -> jax.Array:
        # XLA would write a stack to memory a byte at a time, in every step of every rollout.
        mask = entries_or_array(lambda: checked_legal_actions(domain, state))
        return action_sets.pack_each(mask) if isinstance(mask, list) else action_sets.pack(mask)

    def identify(origin: jax.Array, state: State) -> Stream:
        return fingerprint(origin, domain.state_identity(state) if domain.state_identity else state)

    def act(key: jax.Array, state: State) -> jax.Array:
        assert policy is not None
        action = policy(key, state, params)
        if space is None:
            return checked_scalar("rollout_policy", action, "integer")
        return vectors.to_vector(space, action)

    def value(state: State, steps_left: jax.Array) -> jax.Array:
        assert leaf_value is not None
        return checked_scalar("leaf_value", leaf_value(state, steps_left, params), "number")

    def logits(state: State) -> jax.Array:
        assert prior is not None
        return checked_logits(domain, prior(state, params))

    model = Model(
        step=_hoist_random(step, stream, state, _any_action(domain)),
        legal=domain.legal_actions and hoist(legal, state),
        fingerprint=hoist(identify, integer, state),
        policy=policy and _hoist_random(act, stream, state),
        leaf_value=leaf_value and hoist(value, state, integer),
        prior=prior and hoist(logits, state),
        ranges=None if space is None else hoist(lambda state: Ranges.of(domain, state), state),
    )
    if packed := _on_packed_states(domain, model, state):
        return packed
    return _on_large_states(model, state) if large.is_large(state) else (model, state)


def _on_large_states(model: Model, state: State) -> tuple[Model, State]:
    """The step decides where the lanes go, since all functions share the state's layout."""
    if gains_from_lanes_last(model.step):
        return Model._make(each and keeping_lanes_last(each) for each in model), state
    successor, *rest = results_of(model.step)
    step = running_as_written(model.step, (large.Marked(successor), *rest))
    others = (each and running_as_written(each) for each in model[1:])
    return Model._make((step, *others)), large.Marked(state)


def _any_action(domain: Domain) -> jax.Array:
    space = domain.action_space
    return jnp.int32(0) if space is None else jnp.zeros(vectors.size(space), jnp.float32)


def _on_packed_states(domain: Domain, model: Model, like: State) -> tuple[Model, State] | None:
    """The model as scalar code, if its state is small and its step can be unrolled."""
    if not packing.is_worth_packing(like):
        return None
    integer, stream = jnp.int32(0), Stream(jnp.uint32(0), jnp.uint32(0))
    packed = packing.pack(like)

    def step(stream: Stream, state: State, action: jax.Array) -> tuple[State, jax.Array, Any]:
        successor, reward, done = model.step(stream, packing.unpack(like, state), action)
        return packing.pack(successor), reward, done

    def legal(state: State) -> jax.Array:
        return packing.as_words([checked_legal_actions(domain, state)])

    def adapted(function: Any, *examples: Any) -> Any:
        def call(*given: Any) -> Any:
            return function(
                *(packing.unpack(like, x) if isinstance(x, packing.Packed) else x for x in given)
            )

        return function and hoist(unrolled(call, *examples) or call, *examples)

    if (scalar_step := unrolled(step, stream, packed, _any_action(domain))) is None:
        return None
    return Model(
        step=hoist(scalar_step, stream, packed, _any_action(domain)),
        legal=adapted(model.legal and legal, packed),
        fingerprint=hoist(fingerprint, integer, packed)
        if domain.state_identity is None
        else adapted(model.fingerprint, integer, packed),
        policy=adapted(model.policy, stream, packed),
        leaf_value=adapted(model.leaf_value, packed, integer),
        prior=adapted(model.prior, packed),
        ranges=adapted(model.ranges, packed),
    ), packed


def _hoist_random(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function(key, ...)` as a function of a stream, on cheap keys if it can take them."""

    def on(make_key: Callable[[Stream], jax.Array]) -> Callable[..., Any]:
        return hoist(lambda stream, *rest: function(make_key(stream), *rest), *examples)

    try:
        return on(keys.cheap_key)
    except (NotImplementedError, TypeError, ValueError, JaxupoError):
        # jax.random.poisson needs threefry, and so does a state that stores the key.
        # Any other fault comes up again here.
        pass
    return on(keys.threefry_key)
