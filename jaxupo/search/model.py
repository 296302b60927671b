"""The domain as the search calls it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.host.cost import estimated_seconds
from jaxupo.compiler.lanes import large
from jaxupo.compiler.lanes.forms import is_forced
from jaxupo.compiler.lanes.hoisting import (
    gains_from_lanes_last,
    hoist,
    jaxpr_of,
    joins_one_kernel,
    keeping_lanes_last,
    keeps_lanes_last,
    results_of,
    running_as_written,
    suits_lanes_last,
)
from jaxupo.compiler.lanes.kernels import computed_once, expected_platform
from jaxupo.compiler.rewriting import keys, packing
from jaxupo.compiler.rewriting.jaxprs import entries_or_array, equation_count
from jaxupo.compiler.rewriting.unrolling import unrolled
from jaxupo.errors import JaxupoError
from jaxupo.problem import vectors
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.spaces import is_factored
from jaxupo.problem.validation import (
    abstract_start,
    checked_legal_actions,
    checked_logits,
    checked_scalar,
    checked_step,
)
from jaxupo.search import action_sets
from jaxupo.search.fingerprint import fingerprint
from jaxupo.search.guides import Guides
from jaxupo.search.ranges import Ranges, fallback, vector_step

_LOOP_SECONDS = 5e-9  # that a rollout adds to each step
# Among many lanes. A longer step is no faster unrolled than in rows, and compiles far longer.
_MOST_UNROLLED = 2200  # operations
_LEAST_SHARING = 800  # operations, from which it pays to store what several results need
_MOST_UNROLLED_ACTIONS = 64  # of a legal set. Its tables are faster to read by whole rows.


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


class StepCost(NamedTuple):
    """What sizes a timed search.

    Attributes:
        seconds: A rough time for one simulated step among many, or 0 if it is not known.
        can_end: False if no step can end an episode.
        in_rows: Whether many steps at once are computed with the lanes last.
    """

    seconds: float = 0
    can_end: bool = True
    in_rows: bool = False


def step_cost(model: Model) -> StepCost:
    each_step = (model.step, model.legal, model.policy)
    seconds = _LOOP_SECONDS + sum(
        estimated_seconds(jaxpr_of(each), keeps_lanes_last(each)) for each in each_step if each
    )
    can_end = results_of(model.step)[2] is not None or model.legal is not None
    return StepCost(seconds, can_end, keeps_lanes_last(model.step))


def traced_once(
    domain: Domain, guides: Guides, params: Any, lanes: int = 1
) -> tuple[Model, Tracer]:
    """The model's abstract form, and its `Tracer` for states and `params` of the same types."""
    state = abstract_start(domain)
    closed, shapes = jax.make_jaxpr(
        lambda state, params: trace_model(domain, state, guides, params, lanes), return_shape=True
    )(state, params)

    def replay(state: State, params: Any) -> tuple[Model, State]:
        leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves((state, params)))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return shapes[0], replay


def trace_model(
    domain: Domain, state: State, guides: Guides = Guides(), params: Any = None, lanes: int = 1
) -> tuple[Model, State]:
    """The model, and `state` in the form that it takes. Tracing checks what functions return.

    Args:
        lanes: How many states are known to be stepped at once. It only steers the choice of form.
    """
    integer, stream = jnp.int32(0), Stream(jnp.uint32(0), jnp.uint32(0))
    (policy, leaf_value, prior), space = guides, domain.action_space
    holds_arrays = any(leaf.size > 1 for leaf in jax.tree.leaves(state))
    known = fallback(domain, state)

    def step(key: jax.Array, state: State, action: jax.Array) -> tuple[State, jax.Array, Any]:
        if space is None:
            action = computed_once(action) if holds_arrays else action
            state, reward, done = checked_step(domain, key, state, action)
        else:
            state, reward, done = vector_step(domain, key, state, action, known)
        return state, reward, None if done is False else jnp.asarray(done)

    def legal(state: State) -> jax.Array:
        if (words := _legal_words(domain, state)) is not None:
            return words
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
    return _in_best_form(domain, model, state, lanes >= large.MANY_LANES and _has_rows_form(model))


def _in_best_form(
    domain: Domain, model: Model, state: State, has_rows: bool
) -> tuple[Model, State]:
    """`has_rows` says that many lanes will be stepped at once, and that they can stay last."""
    # As scalar code, choosing among many priorities compiles far longer, and runs no faster.
    if is_factored(domain.action_space) and large.is_large((state, _any_action(domain))):
        return _on_large_states(*_on_bytes(domain, model, state))
    if packed := _on_packed_states(domain, model, state, _MOST_UNROLLED if has_rows else None):
        scalar, root = packed
        if has_rows and equation_count(jaxpr_of(scalar.step)) > _LEAST_SHARING:
            scalar = scalar._replace(step=keeping_lanes_last(scalar.step))
        if has_rows and model.legal and (domain.num_actions or 0) > _MOST_UNROLLED_ACTIONS:
            scalar = scalar._replace(legal=_legal_in_rows(model, state, root))
        return scalar, root
    if large.is_large(state) or (has_rows and packing.is_worth_packing(state)):
        return _on_large_states(*_on_bytes(domain, model, state))
    return model, state


def _legal_in_rows(model: Model, like: State, packed: State) -> Any:
    legal: Any = model.legal
    return keeping_lanes_last(hoist(lambda state: legal(packing.unpack(like, state)), packed))


def _has_rows_form(model: Model) -> bool:
    """Whether all that a rollout calls can keep the lanes last, and the step gains from that."""
    others = (each for each in (model.legal, model.policy, model.ranges) if each)
    is_cpu = expected_platform() == "cpu" and not is_forced()
    return is_cpu and gains_from_lanes_last(model.step) and all(map(suits_lanes_last, others))


def _on_bytes(domain: Domain, model: Model, like: State) -> tuple[Model, State]:
    """The model on states whose small integers are bytes, if the domain says which they are."""
    if not isinstance(domain.step, packing.WithBytes) or not any(domain.step.leaves):
        return model, like
    narrowed, root = domain.step.narrowed, domain.step.narrowed(like)

    def widened(state: State) -> State:
        return jax.tree.map(lambda leaf, wide: leaf.astype(wide.dtype), state, like)

    def step(stream: Stream, state: State, action: jax.Array) -> tuple[State, jax.Array, Any]:
        successor, reward, done = model.step(stream, widened(state), action)
        return narrowed(successor), reward, done

    def adapted(function: Any, *examples: Any) -> Any:
        def call(*given: Any) -> Any:
            pairs = zip(given, examples, strict=True)
            return function(*(widened(x) if example is root else x for x, example in pairs))

        return function and hoist(call, *examples)

    return _adapted(domain, model, root, step, adapted), root


def _on_large_states(model: Model, state: State) -> tuple[Model, State]:
    """The step decides where the lanes go, since all functions share the state's layout."""
    if gains_from_lanes_last(model.step):
        return Model._make(each and keeping_lanes_last(each) for each in model), state
    successor, *rest = results_of(model.step)
    step = running_as_written(model.step, (large.Marked(successor), *rest))
    others = (each and running_as_written(each) for each in model[1:])
    return Model._make((step, *others)), large.Marked(state)


def _legal_words(domain: Domain, state: State) -> jax.Array | None:
    return packing.words_behind(lambda: checked_legal_actions(domain, state))


def _any_action(domain: Domain) -> jax.Array:
    space = domain.action_space
    return jnp.int32(0) if space is None else jnp.zeros(vectors.size(space), jnp.float32)


def _on_packed_states(
    domain: Domain, model: Model, like: State, most: int | None
) -> tuple[Model, State] | None:
    """The model as scalar code, if its state is small and its step can be unrolled.

    Args:
        most: The operations that the step may have, if fewer than usual.
    """
    if not packing.is_worth_packing(like):
        return None
    stream, packed = Stream(jnp.uint32(0), jnp.uint32(0)), packing.pack(like)

    def step(stream: Stream, state: State, action: jax.Array) -> tuple[State, jax.Array, Any]:
        successor, reward, done = model.step(stream, packing.unpack(like, state), action)
        return packing.pack(successor), reward, done

    def legal(state: State) -> jax.Array:
        words = _legal_words(domain, state)
        return packing.as_words([checked_legal_actions(domain, state)]) if words is None else words

    def adapted(function: Any, *examples: Any) -> Any:
        def call(*given: Any) -> Any:
            return function(
                *(packing.unpack(like, x) if isinstance(x, packing.Packed) else x for x in given)
            )

        return function and hoist(unrolled(call, *examples) or call, *examples)

    if (scalar_step := unrolled(step, stream, packed, _any_action(domain), most=most)) is None:
        return None
    source = model._replace(legal=model.legal and legal)
    return _adapted(domain, source, packed, scalar_step, adapted), packed


def _adapted(domain: Domain, model: Model, state: State, step: Any, adapted: Any) -> Model:
    """The model on states like this. `adapted(function, *examples)` gives all but its step."""
    integer, stream = jnp.int32(0), Stream(jnp.uint32(0), jnp.uint32(0))
    return Model(
        step=hoist(step, stream, state, _any_action(domain)),
        legal=adapted(model.legal, state),
        fingerprint=hoist(fingerprint, integer, state)
        if domain.state_identity is None
        else adapted(model.fingerprint, integer, state),
        policy=adapted(model.policy, stream, state),
        leaf_value=adapted(model.leaf_value, state, integer),
        prior=adapted(model.prior, state),
        ranges=adapted(model.ranges, state),
    )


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
