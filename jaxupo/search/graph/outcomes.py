"""Sampling probes: the actions in each walker's state, and what follows them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.actions import action_sets
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import pick
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.search import copies
from jaxupo.search.graph import columns, extrapolation, probes
from jaxupo.search.graph.probes import ABSENT, Graph, Probes
from jaxupo.search.graph.shape import GraphLane
from jaxupo.simulation import rollout
from jaxupo.simulation.fingerprint import Fingerprint
from jaxupo.simulation.model import is_dead_end
from jaxupo.simulation.rollout import Simulator
from jaxupo.simulation.task import Scenario


def identify(simulator: Simulator, state: State) -> Fingerprint:
    return simulator.model.fingerprint(jnp.zeros_like(simulator.limit), state)


def scenario_of(graph: Graph, state: Fingerprint, number: jax.Array) -> Scenario:
    """Each state has its own. Shared ones would give all young nodes the same error."""
    return Scenario.of(graph.stream.offset(state.low), number)


def first_step(
    simulator: Simulator, scenario: Scenario, state: State, action: jax.Array
) -> tuple[State, jax.Array, jax.Array]:
    """The successor, the reward, and whether play is over there."""
    model = simulator.model
    state, reward, done = model.step(scenario.world.offset(0), state, action)
    done = jnp.zeros(action.shape, bool) if done is None else done
    return state, reward, done | is_dead_end(model, state)


class Starts(NamedTuple):
    """Where the new probes are sampled, [K] each. `nodes` has ABSENT for a state that has none."""

    states: State
    depths: jax.Array
    owners: Fingerprint
    nodes: jax.Array
    scenarios: jax.Array


def sample(lane: GraphLane, graph: Graph, starts: Starts) -> tuple[Probes, State, jax.Array]:
    """A probe for each of K states, its successors, and bool[K]: whether it is finite.

    The successors have a last axis of MK, by column and then by walker.
    """
    count, width, steps = len(starts.depths), lane.shape.columns, lane.shape.leaf_steps
    scenario = scenario_of(graph, starts.owners, starts.scenarios)
    # Probes of one new state must choose their columns alike, or the node loses some of its
    # actions. Those of a known state each try other candidates.
    stream = lane.query.stream.offset(starts.owners.low).fold(graph.cursor)
    stream = stream.fold(jnp.where(starts.nodes == ABSENT, 0, starts.scenarios))
    actions, (state, reward, done) = _first_steps(lane, stream, graph, starts, scenario)
    scenario, steps_left = _tiled((scenario, lane.query.steps_left - starts.depths), width)
    simulator = lane.simulator(count * width)._replace(
        steps_left=steps_left,
        limit=jnp.clip(steps_left, 1, steps + 1),
        most_steps=steps,
        length=steps,
        depth=steps + 1,
    )
    played = rollout.play_on(simulator, scenario, state, jnp.ones_like(steps_left), done)
    is_used = (actions != ABSENT).ravel() & (lane.limit > 0)
    kinds = jnp.where(done, probes.ENDS, probes.GOES_ON)
    line = extrapolation.line(simulator, reward, played)
    outcomes = kinds, identify(simulator, state), reward, *line
    kinds, successors, *reals = jax.tree.map(
        lambda x: computed_once(jnp.where(is_used, x, 0)).reshape(width, count).T, outcomes
    )
    is_finite = functools.reduce(jnp.logical_and, map(jnp.isfinite, reals))
    reward, intercepts, slopes = (jnp.where(jnp.isfinite(x), x, 0) for x in reals)
    scenarios = jnp.where(lane.limit > 0, starts.scenarios, 0)  # else play is over, so it is unused
    own = actions.T if lane.shape.candidates else None
    new = Probes(starts.owners, scenarios, kinds, reward, successors, intercepts, slopes, own)
    return new, state, is_finite.all(axis=1)


def _tiled(tree: Any, copies: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.tile(leaf, copies), tree)


def _first_steps(
    lane: GraphLane, stream: Stream, graph: Graph, starts: Starts, scenario: Scenario
) -> tuple[jax.Array, Any]:
    """The columns' actions, int32[M, K] or ABSENT, and their `first_step` as [..., MK]."""
    tried = _actions_to_try(lane, stream, graph, starts)
    simulator = lane.simulator(tried.size)
    scenario, states = _tiled((scenario, starts.states), len(tried))
    outcome = first_step(simulator, scenario, states, jnp.maximum(tried, 0).ravel())
    if graph.useful is None:
        return tried, outcome
    signatures = copies.signature(identify(simulator, outcome[0]), *outcome[1:])
    places = columns.distinct(stream, tried, signatures.reshape(tried.shape), lane.shape.columns)
    flat = places * tried.shape[1] + jnp.arange(tried.shape[1], dtype=jnp.int32)
    kept = jax.tree.map(lambda leaf: jnp.take(leaf, flat.ravel(), axis=-1, mode="clip"), outcome)
    return jnp.where(places == ABSENT, ABSENT, pick(tried.ravel(), flat)), kept


def _actions_to_try(lane: GraphLane, stream: Stream, graph: Graph, starts: Starts) -> jax.Array:
    """int32[M + B, K], legal or ABSENT."""
    size, count = lane.shape.num_actions, len(starts.depths)
    of_states = lane.simulator(count).model.legal
    legal = None if of_states is None else of_states(starts.states)
    if graph.useful is None or graph.nodes.actions is None:
        every = jnp.arange(size, dtype=jnp.int32)[:, None]
        is_legal = (
            jnp.ones((size, count), bool) if legal is None else action_sets.unpack(legal, size)
        )
        return jnp.where(is_legal, every, ABSENT)
    own = jnp.where(starts.nodes == ABSENT, ABSENT, pick(graph.nodes.actions, starts.nodes).T)
    others = columns.candidates(stream, lane.shape.candidates, graph.useful, legal)
    return jnp.concatenate([own, others])
