"""The compiled part of an evaluation. A round is one decision and one real step in each episode."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.actions.kinds import space_codec
from jaxupo.actions.legality import Breach, blank_action
from jaxupo.actors import Actor, Info, Memory, Params, Targets, TracedOptions
from jaxupo.belief.belief import Belief
from jaxupo.compiler.lanes.batching import map_lanes
from jaxupo.compiler.lanes.forms import by_platform
from jaxupo.compiler.lanes.lanewise import select, set_row, take
from jaxupo.evaluation import scenarios, seeing
from jaxupo.evaluation.recording import Recorder, Step, plain
from jaxupo.problem.calls import checked_legal_actions, checked_reset, checked_step
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.spaces import Action
from jaxupo.vetting.domains import check_reset, vetted

# Each call maps its working memory afresh, which would take a tenth of the time if it served one
# chunk. All devices also meet at its end.
CHUNKS_PER_CALL = 32  # at most, in each of its rounds
_MOST_ROUNDS = 8  # in a call. `Program.play` asks for fewer if they are slow.
_MOST_CHEAP_ROUNDS = 64

ActorFor = Callable[[TracedOptions], Actor]  # of an episode's `options`


class Block(NamedTuple):
    """Episodes played side by side. Each array has a first axis of E episodes.

    Attributes:
        stream: The episode's randomness, which depends only on the seed and its number.
        running: bool[E], false once `step` has said `done`, or no listed action is legal.
        options: The episode's own traced options, or None if all share theirs.
        memory: The actor's, or None.
        belief: What the actor is given in place of a hidden state, or None.
    """

    stream: Stream
    state: State
    running: jax.Array
    options: TracedOptions
    memory: Memory
    belief: Belief | None


class Legality(NamedTuple):
    """Of decisions in an action space.

    Attributes:
        is_found: bool, false if a running episode found no legal action.
        has_room: bool, false if the state's bounds are reversed or NaN.
    """

    is_found: jax.Array
    has_room: jax.Array


class Offence(NamedTuple):
    """An episode's first illegal action in a call, if its `breach` has a cause, and the round."""

    round: jax.Array
    breach: Breach


class Record(NamedTuple):
    """What happened in one call to E episodes in up to R rounds. The first seven are [E, R, ...].

    Attributes:
        played: bool, whether the episode took a step.
        finite: bool, false if its actor met a NaN or infinite reward.
        rewards: float, 0 where it took no step.
        iterations: int32, as its actor reports.
        legality: None for listed actions.
        kept: The leaves of a recorder's `Kept`, with zeros where it took no step.
        recoveries: int32, of its belief so far. None if the state is not hidden.
        offence: [E, ...], from an actor that reports breaches.
        last: [E, ...], the leaves of what a recorder keeps of the state after the call.
    """

    played: jax.Array
    finite: jax.Array
    rewards: jax.Array
    iterations: jax.Array
    legality: Legality | None
    kept: list[jax.Array] | None = None
    recoveries: jax.Array | None = None
    offence: Offence | None = None
    last: list[jax.Array] | None = None


class Manner(NamedTuple):
    """How a block is played.

    Attributes:
        is_cheap: Whether all episodes act at once, running or not. The block is then one chunk.
        blank: The actor's `blank_info`.
        believed: The domain that the actor believes in.
    """

    chunk_size: int
    is_cheap: bool
    blank: Info
    recorder: Recorder | None
    believed: Domain


class _Choice(NamedTuple):
    """What an actor gives in one episode."""

    action: Action
    finite: jax.Array
    iterations: jax.Array
    memory: Memory
    legality: Legality | None
    breach: Breach | None
    targets: Targets | None


def start(
    domain: Domain,
    actor: Actor,
    seed: jax.Array,
    episode: jax.Array,
    options: TracedOptions,
) -> Block:
    """One episode's entry in a block. `seed` is uint32[2]; a negative `episode` is padding."""
    scenario, seat = jnp.divmod(episode, actor.seats) if actor.seats > 1 else (episode, None)
    stream = scenarios.stream_of(seed, scenario)
    state = checked_reset(domain, scenarios.reset_key(stream))
    check_reset(domain)
    vetted(domain, state)  # also for an actor that does not search
    belief = seeing.first_belief(domain, actor, stream, state)
    memory = actor.init(belief or state)
    return Block(
        stream, state, episode >= 0, options, memory if seat is None else (seat, memory), belief
    )


def play_rounds(
    domain: Domain,
    actor_for: ActorFor,
    manner: Manner,
    block: Block,
    times: jax.Array,
    params: Params,
) -> tuple[Block, Record]:
    """Play the rounds from `times[0]` up to `times[1]`, as many as a record holds at most."""
    step = by_platform(jax.vmap(functools.partial(_step, domain), in_axes=(0, 0, None)))
    can_act = by_platform(jax.vmap(lambda state: checked_legal_actions(domain, state).any()))
    recorder, size = manner.recorder, len(block.running)
    blank = manner.blank if recorder else manner.blank._replace(targets=None)

    def stepped(block: Block, choice: _Choice, time: jax.Array) -> tuple[Block, Record]:
        """The block after the real step, and a record of that one round."""
        before, belief = block._replace(memory=None, belief=None), block.belief
        after, rewards = step(before, choice.action, time)
        row = Record(block.running, choice.finite, rewards, choice.iterations, choice.legality)
        if recorder is not None:
            keep = jax.vmap(functools.partial(_kept, recorder, time))
            row = row._replace(kept=keep(before, choice.action, choice.targets, rewards, after))
        if belief is not None:
            goes_on = after.running & (time + 1 < domain.horizon)
            episodes = belief, block.stream, after.state, choice.action, goes_on
            belief = seeing.next_beliefs(domain, manner.believed, time + 1, episodes)
            row = row._replace(recoveries=belief.recoveries)
        return after._replace(memory=choice.memory, belief=belief), row

    def play_round(time: jax.Array, carry: tuple[Block, Record, Offence | None]) -> Any:
        block, record, offence = carry
        if domain.action_space is None:
            block = block._replace(running=block.running & can_act(block.state))
        decide = functools.partial(_decide, domain, actor_for, blank, time, params)
        if manner.is_cheap:
            choice = jax.vmap(decide)(block)
        else:
            choice = _in_chunks(decide, block, manner.chunk_size, _no_choice(domain, blank, block))
        (after, row), number = stepped(block, choice, time), time - times[0]
        record = jax.tree.map(lambda old, new: set_row(old, number, new), record, row)
        if offence is not None and choice.breach is not None:
            offence = jax.vmap(_first, (0, 0, 0, None))(offence, choice.breach, row.played, number)
        return after, record, offence

    rounds = min(_MOST_CHEAP_ROUNDS, domain.horizon) if manner.is_cheap else _MOST_ROUNDS
    nothing = _no_choice(domain, blank, block)
    _, like = jax.eval_shape(stepped, block, nothing, times[0])
    record = jax.tree.map(lambda row: jnp.zeros((rounds, *row.shape), row.dtype), like)
    offence = nothing.breach and Offence(jnp.zeros(size, jnp.int32), nothing.breach)
    block, record, offence = lax.fori_loop(times[0], times[1], play_round, (block, record, offence))
    record = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), record)
    return block, record._replace(
        offence=offence, last=recorder and plain(recorder.last(block.state))
    )


def _no_choice(domain: Domain, blank: Info, block: Block) -> _Choice:
    """What an episode keeps if it makes no decision."""
    size = len(block.running)
    zeros, yes = jnp.zeros(size, jnp.int32), jnp.ones(size, bool)
    action, breach, targets = jax.tree.map(
        lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype),
        (blank_action(domain), blank.breach, blank.targets),
    )
    legality = None if domain.action_space is None else Legality(yes, yes)
    return _Choice(action, yes, zeros, block.memory, legality, breach, targets)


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
    domain: Domain,
    actor_for: ActorFor,
    blank: Info,
    time: jax.Array,
    params: Params,
    episode: Block,
) -> _Choice:
    key = scenarios.actor_key(episode.stream, time)
    steps_left = jnp.where(episode.running, domain.horizon - time, 0)
    actor, seen = actor_for(episode.options), episode.belief or episode.state
    action, memory, info = actor.act(key, seen, steps_left, params, episode.memory)
    is_finite, iterations = jnp.asarray(info.is_finite), jnp.asarray(info.iterations, jnp.int32)
    legality = None
    if domain.action_space is not None:
        has_room = space_codec(domain).has_room(episode.state)
        legality = Legality(~episode.running | info.is_legal, has_room)
    targets = blank.targets and jax.tree.map(_cast_like, info.targets, blank.targets)
    return _Choice(action, is_finite, iterations, memory, legality, info.breach, targets)


def _step(
    domain: Domain, episode: Block, action: Action, time: jax.Array
) -> tuple[Block, jax.Array]:
    """The episode after its real step, and the reward."""
    stream, state, running = episode[:3]
    key = scenarios.step_key(stream, time)
    successor, reward, done = checked_step(domain, key, state, action)
    after = episode._replace(
        state=select(running, successor, state), running=running & ~jnp.asarray(done)
    )
    return after, jnp.where(running, reward, 0)


def _kept(
    recorder: Recorder,
    time: jax.Array,
    episode: Block,
    action: Action,
    targets: Targets | None,
    reward: jax.Array,
    after: Block,
) -> list[jax.Array]:
    key, steps_left = scenarios.step_key(episode.stream, time), recorder.domain.horizon - time
    step = Step(key, episode.state, action, reward.astype(float), after.state, steps_left)
    leaves = plain(recorder.kept(step, targets))
    return select(episode.running, leaves, [jnp.zeros_like(leaf) for leaf in leaves])


def _first(offence: Offence, breach: Breach, is_running: jax.Array, number: jax.Array) -> Offence:
    return select(is_running & (offence.breach.cause == 0), Offence(number, breach), offence)


def _cast_like(leaf: jax.Array, like: jax.Array) -> jax.Array:
    return leaf.astype(like.dtype)
