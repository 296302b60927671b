"""The compiled part of an evaluation: one decision and one real step in every running episode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.domain import Domain, State
from jaxupo.hashing import Stream
from jaxupo.planning import Plan
from jaxupo.search.keys import threefry_key
from jaxupo.lanes import select
from jaxupo.validation import as_state, checked_legal_actions, checked_step

_RESET, _WORLD, _PLANNER = range(3)  # an episode's independent streams


class Block(NamedTuple):
    """Episodes played side by side. Each array has a first axis of E episodes.

    Attributes:
        stream: The episode's randomness, which depends only on the seed and its number.
        running: bool[E]
        reward: float[E], from the latest step, or 0 if the episode took none.
        finite: bool[E], false if the latest search met a NaN or infinite reward.
    """

    stream: Stream
    state: State
    running: jax.Array
    reward: jax.Array
    finite: jax.Array


def start(domain: Domain, seed: jax.Array, episode: jax.Array) -> Block:
    """One episode's entry in a block. `seed` is uint32[2]; a negative `episode` is padding."""
    stream = Stream(seed[0], seed[1]).stirred().fold(episode)
    key = threefry_key(stream.fold(_RESET))
    state = as_state(domain.reset(key))
    _, reward, _ = jax.eval_shape(lambda: checked_step(domain, key, state, jnp.int32(0)))
    running = (episode >= 0) & checked_legal_actions(domain, state).any()
    return Block(stream, state, running, jnp.zeros((), reward.dtype), jnp.asarray(True))


def play_round(
    domain: Domain, plan: Plan, chunk_size: int, block: Block, time: jax.Array, params: Any
) -> Block:
    """Advance the running episodes by one step, a chunk at a time.

    They are packed into as few chunks as will hold them, so finished episodes cost nothing.
    """
    order = jnp.argsort(~block.running)
    chunks = (block.running.sum(dtype=jnp.int32) + chunk_size - 1) // chunk_size

    def play_chunk(chunk: jax.Array, block: Block) -> Block:
        lanes = lax.dynamic_slice_in_dim(order, chunk * chunk_size, chunk_size)
        before = jax.tree.map(lambda leaf: leaf[lanes], block)
        after = jax.vmap(lambda one: _play_step(domain, plan, one, time, params))(before)
        changed = jax.tree.map(lambda leaf, new: leaf.at[lanes].set(new), block[1:], after[1:])
        return Block(block.stream, *changed)

    return lax.fori_loop(0, chunks, play_chunk, block._replace(reward=jnp.zeros_like(block.reward)))


def _play_step(domain: Domain, plan: Plan, episode: Block, time: jax.Array, params: Any) -> Block:
    stream, state, running = episode.stream, episode.state, episode.running
    steps_left = jnp.where(running, domain.horizon - time, 0)
    decision = plan(threefry_key(stream.fold(_PLANNER).fold(time)), state, steps_left, params)
    world = threefry_key(stream.fold(_WORLD).fold(time))
    successor, reward, done = checked_step(domain, world, state, decision.action)
    goes_on = ~jnp.asarray(done) & checked_legal_actions(domain, successor).any()
    return Block(
        stream=stream,
        state=select(running, successor, state),
        running=running & goes_on,
        reward=jnp.where(running, reward, 0),
        finite=decision.finite,
    )
