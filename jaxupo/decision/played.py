"""Turning what a search chose into the action that is played, for each kind of action."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.actions import vectors
from jaxupo.actions.ranges import Ranges, fallback, legal_action
from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.hoisting import hoist
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.compiler.rewriting.keys import threefry_key
from jaxupo.decision.rules import Decision, best
from jaxupo.problem.calls import blaming_the_state, checked_legal_actions, checked_step
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.spaces import Action, is_factored, without_state


def random_listed(domain: Domain, stream: Stream, state: State) -> tuple[jax.Array, jax.Array]:
    """A random legal action, and bool[A]: which are legal."""

    def draw(inputs: tuple[Stream, State], legal_actions: object) -> tuple[jax.Array, jax.Array]:
        assert callable(legal_actions)
        legal = legal_actions(inputs[1])
        return best(inputs[0], jnp.zeros(legal.shape), legal), legal

    with blaming_the_state(domain, state):
        legal_actions = hoist(functools.partial(checked_legal_actions, domain), state)
    return over_lanes(draw, (stream, state), legal_actions)


def among_listed(decision: Decision, random: jax.Array, legal: jax.Array) -> Decision:
    """With the `random` action if nothing was visited."""
    action, sequence = (
        jnp.where(decision.visits.any(), decision.action, random),
        decision.sequence,
    )
    sequence = None if sequence is None else sequence.at[0].set(action)
    return decision._replace(action=action, sequence=sequence, legal=legal.any())


def in_space(
    domain: Domain, stream: Stream, state: State, decision: Decision, in_detail: bool = False
) -> Decision:
    """With actions of the space in place of vectors, and a random one if nothing was visited.

    Args:
        in_detail: Whether a factored plan is played once, to show the legal actions that it gives.
    """
    with blaming_the_state(domain, state):
        x = Ranges.of(domain, state).drawn(stream)
        menu = x[None] if decision.menu is None else decision.menu
        x = jnp.where(decision.visits.any(), menu[decision.action], x)
        known = fallback(domain, state, stream if decision.menu is None else None)
        action, is_legal = legal_action(domain, state, x, known, is_played=True)
        entries = jax.vmap(lambda x: legal_action(domain, state, x, known)[0])(menu)

    def with_action(actions: object, at: jax.Array | int) -> object:
        return jax.tree.map(lambda rows, row: rows.at[at].set(row), actions, action)

    sequence = decision.sequence
    if sequence is not None and in_detail and is_factored(domain.action_space):
        sequence = with_action(_in_one_scenario(domain, stream, state, sequence, known), 0)
    elif sequence is not None:  # the bounds of later states are not known
        as_action = functools.partial(vectors.to_action, without_state(domain.action_space), None)
        sequence = with_action(jax.vmap(as_action)(sequence), 0)
    return decision._replace(
        action=action,
        menu=with_action(entries, decision.action),
        choice=decision.action,
        sequence=sequence,
        legal=jnp.asarray(is_legal),
    )


def _in_one_scenario(
    domain: Domain, stream: Stream, state: State, plan: jax.Array, known: jax.Array | None
) -> Action:
    """The actions that the priorities float32[H, D] give. The last state stays once play ends."""

    def one_step(now: tuple[State, jax.Array], inputs: tuple[jax.Array, jax.Array]) -> Any:
        (state, is_over), (depth, x) = now, inputs
        action, is_legal = legal_action(domain, state, x, known)
        successor, _, done = checked_step(domain, threefry_key(stream.fold(depth)), state, action)
        is_over |= done | ~jnp.asarray(is_legal)
        return (select(is_over, state, successor), is_over), action

    return loops.scan(one_step, (state, jnp.bool_(False)), (jnp.arange(len(plan)), plan))[1]
