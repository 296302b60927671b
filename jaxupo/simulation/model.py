"""The domain as the search calls it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.actions import action_sets
from jaxupo.actions.ranges import Ranges
from jaxupo.compiler.cost import estimated_seconds
from jaxupo.compiler.flow import Flow
from jaxupo.compiler.lanes.hoisting import (
    jaxpr_of,
    joins_one_kernel,
    keeps_lanes_last,
    results_of,
)
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.simulation.fingerprint import Fingerprint

_LOOP_SECONDS = 5e-9  # that a rollout adds to each step


class Model(NamedTuple):
    """Functions for one lane, until `over_lanes` maps them. None means that there is none.

    Attributes:
        step: `(stream, state, code) -> (state, reward, done)`. `done` is None if never true.
        legal: `(state) -> uint32[W]`, an action set.
        fingerprint: `(origin, state) -> Fingerprint`.
        policy: `(stream, state, steps_left) -> code`, for rollouts.
        leaf_value: `(state, steps_left) -> value`.
        prior: `(state) -> float32[A]`, logits.
        ranges: `(state) -> Ranges`, for a space. Its codes are float32[D].
        player: `(state) -> bool`, in a game: whether player 1 moves.
    """

    step: Callable[..., tuple[State, jax.Array, jax.Array | None]]
    legal: Callable[..., jax.Array] | None
    fingerprint: Callable[..., Fingerprint]
    policy: Callable[..., jax.Array] | None
    leaf_value: Callable[..., jax.Array] | None
    prior: Callable[..., jax.Array] | None
    ranges: Callable[..., Ranges] | None = None
    player: Callable[..., jax.Array] | None = None


def is_dead_end(model: Model, state: State) -> jax.Array | bool:
    """bool[L], for a model in lanes: whether no listed action is legal."""
    return model.legal is not None and action_sets.is_empty(model.legal(state))


def mover_sign(model: Model, state: State, dtype: Any) -> jax.Array | None:
    """float[L], for a model in lanes: what turns player 0's values into the mover's, in a game."""
    return model.player and jnp.where(model.player(state), -1, 1).astype(dtype)  # type: ignore[return-value]


def has_chance(model: Model) -> bool:
    """Whether the step's results depend on its stream."""
    step = jaxpr_of(model.step)
    labels = [
        frozenset({"stream"} if at < len(Stream._fields) else ())
        for at, _ in enumerate(step.invars)
    ]
    return any(Flow(follows_control=True).results(step, labels))


def side_by_side(model: Model, count: int) -> Model:
    """The model for `count` trajectories, as the last axis of each array."""

    def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function, -1, -1)

    def alone(function: Callable[..., Any]) -> Callable[..., Any]:
        """Without `vmap`, under which `checkify` could not follow a model's loops."""

        def call(*arguments: Any) -> Any:
            results = function(*jax.tree.map(lambda leaf: leaf[..., 0], arguments))
            return jax.tree.map(lambda leaf: leaf[..., None], results)

        return call

    return Model._make(each and (alone if count == 1 else mapped)(each) for each in model)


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
