"""Turning what a search chose into the action that is played, for each kind of action."""

import functools

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.batching import hoist, over_lanes
from jaxupo.decision.rules import Decision, best
from jaxupo.problem import vectors
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.spaces import without_state
from jaxupo.problem.validation import blaming_the_state, checked_legal_actions
from jaxupo.search.ranges import Ranges, legal_action


def random_listed(domain: Domain, stream: Stream, state: State) -> tuple[jax.Array, jax.Array]:
    """A random legal action, and bool[A]: which are legal."""

    def draw(inputs: tuple[Stream, State], legal_actions: object) -> tuple[jax.Array, jax.Array]:
        assert callable(legal_actions)
        legal = legal_actions(inputs[1])
        return best(inputs[0], jnp.zeros(legal.shape), legal), legal

    with blaming_the_state(domain, state):
        legal_actions = hoist(functools.partial(checked_legal_actions, domain), state)
    return over_lanes(draw, (stream, state), legal_actions)


def among_listed(decision: Decision, fallback: jax.Array, legal: jax.Array) -> Decision:
    """With the `fallback` action if nothing was visited."""
    action, sequence = (
        jnp.where(decision.visits.any(), decision.action, fallback),
        decision.sequence,
    )
    sequence = None if sequence is None else sequence.at[0].set(action)
    return decision._replace(action=action, sequence=sequence, legal=legal.any())


def in_space(domain: Domain, stream: Stream, state: State, decision: Decision) -> Decision:
    """With actions of the space in place of vectors, and a random one if nothing was visited."""
    with blaming_the_state(domain, state):
        x = Ranges.of(domain, state).drawn(stream)
        menu = x[None] if decision.menu is None else decision.menu
        x = jnp.where(decision.visits.any(), menu[decision.action], x)
        action, is_legal = legal_action(domain, state, x, tries=vectors.ROOT_TRIES)
        entries = jax.vmap(lambda x: legal_action(domain, state, x)[0])(menu)

    def with_action(actions: object, at: jax.Array | int) -> object:
        return jax.tree.map(lambda rows, row: rows.at[at].set(row), actions, action)

    sequence = decision.sequence
    if sequence is not None:  # the bounds of later states are not known
        as_action = functools.partial(vectors.to_action, without_state(domain.action_space), None)
        sequence = with_action(jax.vmap(as_action)(sequence), 0)
    return decision._replace(
        action=action,
        menu=with_action(entries, decision.action),
        choice=decision.action,
        sequence=sequence,
        legal=jnp.asarray(is_legal),
    )
