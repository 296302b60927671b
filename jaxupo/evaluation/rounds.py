"""The compiled part of an evaluation. A round is one decision and one real step in each episode."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.domain import Domain, State
from jaxupo.hashing import Stream
from jaxupo.lanes import select
from jaxupo.planning import Plan
from jaxupo.search.keys import threefry_key
from jaxupo.validation import as_state, checked_legal_actions, checked_step

# A call searches about this many chunks: that many in one round, or fewer in several. Each call
# maps its trees' memory afresh, which would take a tenth of the time if it served one chunk.
CHUNKS_PER_CALL = 8
_RESET, _WORLD, _PLANNER = range(3)  # an episode's independent streams


class Block(NamedTuple):
    """Episodes played side by side. Each array has a first axis of E episodes.

    Attributes:
        stream: The episode's randomness, which depends only on the seed and its number.
        running: bool[E]
        length: int32[E], the steps taken so far.
        finite: bool[E, R], for each round of the latest call: false if its search met a NaN or
            infinite reward. R is CHUNKS_PER_CALL.
        rewards: float[E, R], from those rounds, or 0 where the episode took no step.
    """

    stream: Stream
    state: State
    running: jax.Array
    length: jax.Array
    finite: jax.Array
    rewards: jax.Array


def start(domain: Domain, seed: jax.Array, episode: jax.Array) -> Block:
    """One episode's entry in a block. `seed` is uint32[2]; a negative `episode` is padding."""
    stream = Stream(seed[0], seed[1]).stirred().fold(episode)
    key = threefry_key(stream.fold(_RESET))
    state = as_state(domain.reset(key))
    _, reward, _ = jax.eval_shape(lambda: checked_step(domain, key, state, jnp.int32(0)))
    running = (episode >= 0) & checked_legal_actions(domain, state).any()
    rewards = jnp.zeros(CHUNKS_PER_CALL, reward.dtype)
    return Block(stream, state, running, jnp.int32(0), jnp.ones(CHUNKS_PER_CALL, bool), rewards)


def play_rounds(
    domain: Domain, plan: Plan, chunk_size: int, block: Block, times: jax.Array, params: Any
) -> Block:
    """Play the rounds from `times[0]` up to `times[1]`, a chunk at a time.

    Running episodes are packed into as few chunks as will hold them, so finished ones cost nothing.
    """

    def play_round(time: jax.Array, block: Block) -> Block:
        order = jnp.argsort(~block.running)
        chunks = (block.running.sum(dtype=jnp.int32) + chunk_size - 1) // chunk_size

        def play_chunk(chunk: jax.Array, block: Block) -> Block:
            lanes = lax.dynamic_slice_in_dim(order, chunk * chunk_size, chunk_size)
            step = jax.vmap(functools.partial(_play_step, domain, plan, time, params))
            *after, finite, reward = step(*jax.tree.map(lambda leaf: leaf[lanes], block[:3]))
            state, running = jax.tree.map(
                lambda leaf, new: leaf.at[lanes].set(new), [block.state, block.running], after
            )
            return block._replace(
                state=state,
                running=running,
                finite=block.finite.at[lanes, time - times[0]].set(finite),
                rewards=block.rewards.at[lanes, time - times[0]].set(reward),
            )

        counted = block._replace(length=block.length + block.running.astype(jnp.int32))
        return lax.fori_loop(0, chunks, play_chunk, counted)

    cleared = block._replace(
        finite=jnp.ones_like(block.finite), rewards=jnp.zeros_like(block.rewards)
    )
    return lax.fori_loop(times[0], times[1], play_round, cleared)


def _play_step(
    domain: Domain,
    plan: Plan,
    time: jax.Array,
    params: Any,
    stream: Stream,
    state: State,
    running: jax.Array,
) -> tuple[State, jax.Array, jax.Array, jax.Array]:
    """The next state, whether the episode runs on, whether its search was finite, its reward."""
    steps_left = jnp.where(running, domain.horizon - time, 0)
    decision = plan(threefry_key(stream.fold(_PLANNER).fold(time)), state, steps_left, params)
    world = threefry_key(stream.fold(_WORLD).fold(time))
    successor, reward, done = checked_step(domain, world, state, decision.action)
    goes_on = running & ~jnp.asarray(done) & checked_legal_actions(domain, successor).any()
    return (
        select(running, successor, state),
        goes_on,
        decision.finite,
        jnp.where(running, reward, 0),
    )
