"""The compiled part of an evaluation. A round is one decision and one real step in each episode."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.actions.kinds import space_codec
from jaxupo.actors import Actor, Memory, Params, TracedOptions
from jaxupo.compiler.lanes.batching import map_lanes
from jaxupo.compiler.lanes.forms import by_platform
from jaxupo.compiler.lanes.lanewise import select, set_row, take
from jaxupo.compiler.rewriting.keys import threefry_key
from jaxupo.problem.calls import as_state, checked_legal_actions, checked_step
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.spaces import Action, boxes

# A call decides in up to this many chunks: that many in one round, or fewer in several. Each call
# maps its working memory afresh, which would take a tenth of the time if it served one chunk.
CHUNKS_PER_CALL = 32
_MOST_ROUNDS = 8  # in a call, so that progress shows and an interruption is soon heard
_RESET, _WORLD, _ACTOR = range(3)  # an episode's independent streams

ActorFor = Callable[[TracedOptions], Actor]  # of an episode's `options`


class Block(NamedTuple):
    """Episodes played side by side. Each array has a first axis of E episodes.

    Attributes:
        stream: The episode's randomness, which depends only on the seed and its number.
        running: bool[E], false once `step` has said `done`, or no listed action is legal.
        options: The episode's own traced options, or None if all share theirs.
        memory: The actor's, or None.
    """

    stream: Stream
    state: State
    running: jax.Array
    options: TracedOptions
    memory: Memory


class Legality(NamedTuple):
    """Of decisions in an action space.

    Attributes:
        is_found: bool, false if a running episode found no legal action.
        has_room: bool, false if the state's bounds are reversed or NaN.
    """

    is_found: jax.Array
    has_room: jax.Array


class Record(NamedTuple):
    """What happened in one call. Each is [E, R], for E episodes and up to R rounds.

    Attributes:
        played: bool, whether the episode took a step.
        finite: bool, false if its actor met a NaN or infinite reward.
        rewards: float, 0 where it took no step.
        iterations: int32, as its actor reports.
        legality: None for listed actions.
    """

    played: jax.Array
    finite: jax.Array
    rewards: jax.Array
    iterations: jax.Array
    legality: Legality | None


class _Choice(NamedTuple):
    """What an actor gives in one episode."""

    action: Action
    finite: jax.Array
    iterations: jax.Array
    memory: Memory
    legality: Legality | None


def start(
    domain: Domain,
    actor: Actor,
    seed: jax.Array,
    episode: jax.Array,
    options: TracedOptions,
) -> Block:
    """One episode's entry in a block. `seed` is uint32[2]; a negative `episode` is padding."""
    stream = Stream(seed[0], seed[1]).stirred().fold(episode)
    state = as_state(domain.reset(threefry_key(stream.fold(_RESET))))
    return Block(stream, state, episode >= 0, options, actor.init(state))


def play_rounds(
    domain: Domain,
    actor_for: ActorFor,
    chunk_size: int,
    block: Block,
    times: jax.Array,
    params: Params,
) -> tuple[Block, Record]:
    """Play the rounds from `times[0]` up to `times[1]`, as many as a record holds at most."""
    step = by_platform(jax.vmap(functools.partial(_step, domain), in_axes=(0, 0, None)))
    can_act = by_platform(jax.vmap(lambda state: checked_legal_actions(domain, state).any()))
    is_listed, size = domain.action_space is None, len(block.running)

    def play_round(time: jax.Array, carry: tuple[Block, Record]) -> tuple[Block, Record]:
        block, record = carry
        if is_listed:
            block = block._replace(running=block.running & can_act(block.state))
        decide = functools.partial(_decide, domain, actor_for, time, params)
        choice = _in_chunks(decide, block, chunk_size, _no_choice(domain, block))
        after, rewards = step(block._replace(memory=None), choice.action, time)
        after = after._replace(memory=choice.memory)
        row = Record(block.running, choice.finite, rewards, choice.iterations, choice.legality)
        number = time - times[0]
        return after, jax.tree.map(lambda old, new: set_row(old, number, new), record, row)

    shape = min(CHUNKS_PER_CALL * chunk_size // size, _MOST_ROUNDS), size
    actions = _no_choice(domain, block).action
    _, rewards = jax.eval_shape(step, block._replace(memory=None), actions, times[0])
    record = Record(
        jnp.zeros(shape, bool),
        jnp.ones(shape, bool),
        jnp.zeros(shape, rewards.dtype),
        jnp.zeros(shape, jnp.int32),
        None if is_listed else Legality(jnp.ones(shape, bool), jnp.ones(shape, bool)),
    )
    block, record = lax.fori_loop(times[0], times[1], play_round, (block, record))
    return block, jax.tree.map(jnp.transpose, record)


def _no_choice(domain: Domain, block: Block) -> _Choice:
    """What an episode keeps if it makes no decision."""
    size, space = len(block.running), domain.action_space
    zeros, yes = jnp.zeros(size, jnp.int32), jnp.ones(size, bool)
    if space is None:
        return _Choice(zeros, yes, zeros, block.memory, None)
    parts = [
        jnp.zeros((size, *box.shape), jax.dtypes.canonicalize_dtype(box.dtype))
        for box in boxes(space)
    ]
    action = jax.tree.unflatten(jax.tree.structure(space), parts)
    return _Choice(action, yes, zeros, block.memory, Legality(yes, yes))


def _in_chunks(
    decide: Callable[[Block], _Choice], block: Block, chunk_size: int, nothing: _Choice
) -> _Choice:
    """`decide` for the running episodes, packed into few chunks so that others cost nothing."""
    order = jnp.argsort(~block.running)
    chunks = (block.running.sum(dtype=jnp.int32) + chunk_size - 1) // chunk_size

    def one_chunk(chunk: jax.Array, results: Any) -> Any:
        # No CPU kernel can hold a sort. Without one, newer XLA merges this loop and its searches
        # into a single kernel, which runs about 15% longer.
        lanes = jnp.sort(lax.dynamic_slice_in_dim(order, chunk * chunk_size, chunk_size))
        if block.memory is not None and chunk_size == len(order):  # the memories stay in place
            return map_lanes(decide, block._replace(memory=results.memory))
        found = map_lanes(decide, jax.tree.map(lambda leaf: take(leaf, lanes), block))
        return jax.tree.map(lambda old, new: old.at[lanes].set(new), results, found)

    return lax.fori_loop(0, chunks, one_chunk, nothing)


def _decide(
    domain: Domain, actor_for: ActorFor, time: jax.Array, params: Params, episode: Block
) -> _Choice:
    key = threefry_key(episode.stream.fold(_ACTOR).fold(time))
    steps_left = jnp.where(episode.running, domain.horizon - time, 0)
    actor = actor_for(episode.options)
    action, memory, info = actor.act(key, episode.state, steps_left, params, episode.memory)
    is_finite, iterations = jnp.asarray(info.is_finite), jnp.asarray(info.iterations, jnp.int32)
    legality = None
    if domain.action_space is not None:
        has_room = space_codec(domain).has_room(episode.state)
        legality = Legality(~episode.running | info.is_legal, has_room)
    return _Choice(action, is_finite, iterations, memory, legality)


def _step(
    domain: Domain, episode: Block, action: Action, time: jax.Array
) -> tuple[Block, jax.Array]:
    """The episode after its real step, and the reward."""
    stream, state, running = episode[:3]
    key = threefry_key(stream.fold(_WORLD).fold(time))
    successor, reward, done = checked_step(domain, key, state, action)
    after = episode._replace(
        state=select(running, successor, state), running=running & ~jnp.asarray(done)
    )
    return after, jnp.where(running, reward, 0)
