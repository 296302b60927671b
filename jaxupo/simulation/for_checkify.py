"""Random play from the root in plain JAX, which shows `checkify` what the model does."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.actions.ranges import Ranges, vector_step
from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.compiler.rewriting.checkifying import for_checkify_alone
from jaxupo.compiler.rewriting.keys import threefry_key
from jaxupo.problem.calls import checked_legal_actions, checked_step
from jaxupo.problem.domain import Domain
from jaxupo.problem.hashing import Stream
from jaxupo.simulation.task import Query, Shape

_MOST_STEPS = 2**31 - 1


def play_for_checkify(domain: Domain, shape: Shape, query: Query) -> None:
    """As many steps as the search can take, returning to the root whenever play ends."""

    def one_step(number: jax.Array, now: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        (state, depth), stream = now, query.stream.fold(number)
        state, done = _random_step(domain, stream, state)
        is_over = done | (depth + 1 >= jnp.minimum(query.steps_left, shape.lookahead))
        return select(is_over, (query.state, jnp.int32(0)), (state, depth + 1))

    def play() -> None:
        steps = min(shape.iterations * shape.lookahead, _MOST_STEPS)
        loops.repeat(steps, one_step, (query.state, jnp.int32(0)))

    for_checkify_alone(play)


def _random_step(domain: Domain, stream: Stream, state: Any) -> tuple[Any, Any]:
    """The successor, and whether play is over there."""
    if domain.action_space is not None:
        x = Ranges.of(domain, state).drawn(stream)
        return vector_step(domain, threefry_key(stream), state, x)[::2]
    lots = stream.bits(jnp.arange(domain.num_actions)) | 1
    action = jnp.where(checked_legal_actions(domain, state), lots, 0).argmax().astype(jnp.int32)
    state, _, done = checked_step(domain, threefry_key(stream), state, action)
    return state, done | ~checked_legal_actions(domain, state).any()
