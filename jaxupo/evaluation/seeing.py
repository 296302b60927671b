"""What the player of an episode learns of a hidden state. Only observations reach its belief."""

import jax
from jax import lax

from jaxupo.actors import Actor
from jaxupo.belief.belief import Belief, started, updated
from jaxupo.compiler.lanes.forms import by_platform, is_accelerated
from jaxupo.evaluation.scenarios import seeing_keys
from jaxupo.problem.calls import checked_first_observation, checked_observation
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.spaces import Action
from jaxupo.vetting.sight import sight_of


def first_belief(world: Domain, actor: Actor, stream: Stream, state: State) -> Belief | None:
    """Of one episode. None if the state is not hidden."""
    if world.observe is None:
        return None
    observing, believing = seeing_keys(stream, 0)
    seen = checked_first_observation(world, observing, state, sight_of(world).observation)
    return started(actor.believes(world), believing, seen, has_particles=actor.reads_particles())


def next_beliefs(
    world: Domain,
    model: Domain,
    steps: jax.Array,
    episodes: tuple[Belief, Stream, State, Action, jax.Array],
) -> Belief:
    """After so many steps.

    Args:
        episodes: Their beliefs, streams, new states, actions, and whether they go on.
    """

    def one(episode: tuple[Belief, Stream, State, Action, jax.Array]) -> Belief:
        belief, stream, state, action, goes_on = episode
        observing, believing = seeing_keys(stream, steps)
        seen = checked_observation(world, observing, state, action)
        return updated(model, belief, believing, action, seen, goes_on)

    def every(episodes: tuple[Belief, Stream, State, Action, jax.Array]) -> Belief:
        # The particles of one fill a CPU's vectors, and it need not wait for another's rounds.
        is_wide = is_accelerated() or episodes[0].particles is None
        return jax.vmap(one)(episodes) if is_wide else lax.map(one, episodes)

    return by_platform(every)(episodes)
