"""Random play from the root in plain JAX, which shows `checkify` what the model does."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.compiler.rewriting.checkifying import for_checkify_alone
from jaxupo.compiler.rewriting.keys import threefry_key
from jaxupo.problem.domain import Domain
from jaxupo.problem.validation import checked_legal_actions, checked_step
from jaxupo.search.task import Query, Shape

_MOST_STEPS = 2**31 - 1


def play_for_checkify(domain: Domain, shape: Shape, query: Query) -> None:
    """As many steps as the search can take, returning to the root whenever play ends."""

    def one_step(number: jax.Array, now: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        (state, depth), stream = now, query.stream.fold(number)
        lots = stream.bits(jnp.arange(domain.num_actions)) | 1
        action = jnp.where(checked_legal_actions(domain, state), lots, 0).argmax().astype(jnp.int32)
        state, _, done = checked_step(domain, threefry_key(stream), state, action)
        is_over = done | (depth + 1 >= jnp.minimum(query.steps_left, shape.lookahead))
        is_over |= ~checked_legal_actions(domain, state).any()
        return select(is_over, (query.state, jnp.int32(0)), (state, depth + 1))

    def play() -> None:
        steps = min(shape.iterations * shape.lookahead, _MOST_STEPS)
        loops.repeat(steps, one_step, (query.state, jnp.int32(0)))

    for_checkify_alone(play)
