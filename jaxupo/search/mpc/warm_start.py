"""The sequences that a decision starts from: the last decision's, and a rollout policy's."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import select
from jaxupo.problem.hashing import Stream
from jaxupo.search.mpc.shape import MpcLane
from jaxupo.simulation import rollout
from jaxupo.simulation.task import Scenario

Kept = TypeVar("Kept")


def recalled(lane: MpcLane, fresh: Kept, a_step_on: Callable[[Kept], Kept]) -> Kept:
    """This episode's payload in place of `fresh`. It moves on unless the decision is the same."""
    if (memory := lane.query.memory) is None:
        return fresh
    kept = select(memory.is_same, memory.payload, a_step_on(memory.payload))
    return select(memory.is_this_episode, kept, fresh)


def moved_on(sequence: jax.Array) -> jax.Array:
    """[H, ...] without its first step, and with its last twice."""
    return jnp.concatenate([sequence[1:], sequence[-1:]])


def policy_sequence(lane: MpcLane, stream: Stream, otherwise: jax.Array) -> jax.Array:
    """What the rollout policy does in one scenario, if there is one and while play goes on."""
    if lane.model.policy is None:
        return otherwise
    scenario = Scenario.of(stream, jnp.zeros(1, jnp.int32))
    _, (codes, playing) = rollout.play_recorded(
        lane.simulator(1), scenario, lane.roots(1), lambda step: (step.action, step.playing)
    )
    return jax.vmap(jnp.where)(playing[:, 0], codes[..., 0], otherwise)
