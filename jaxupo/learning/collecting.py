"""Playing L episodes side by side for T steps, to learn from.

The lanes come in groups that start alike and meet the same chance, and differ only in their
actions. Member g of group i is lane `g × groups + i`.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.actions.kinds import codec_of
from jaxupo.belief.joining import Joining
from jaxupo.compiler.lanes.hoisting import hoist_random
from jaxupo.compiler.rewriting.keys import threefry_key
from jaxupo.learning.aids import Aids, drawn_aids
from jaxupo.learning.features import Entries, entries_of
from jaxupo.learning.heads import head_of
from jaxupo.learning.weights import Weights
from jaxupo.problem.calls import abstract_start, checked_legal_actions, checked_reset, checked_step
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream, below
from jaxupo.vetting.domains import vetted

AXIS = "lanes"  # of the devices
_STARTS, _WORLD, _ACTOR, _GLIMPSES, _TRIALS = range(5)  # a round's independent streams
_LONGEST_HOLD = 5  # as a power of two


class Sizes(NamedTuple):
    """Of one device's part of a round."""

    steps: int
    groups: int
    members: int

    @property
    def lanes(self) -> int:
        return self.groups * self.members


class Places(NamedTuple):
    """States, as their leaves without random keys, and the steps left in each as int32."""

    leaves: list[Any]
    steps_left: Any


class Manner(NamedTuple):
    """How a round is played.

    Attributes:
        seed: uint32[2], new in each round.
        restarts: How many lanes of each member, the first ones, start from the pool.
        explores: Whether all start anew, meet chance alone, and hold their actions for a while.
        staggers: Whether all start anew, with any number of steps left. Episodes of one length
            would otherwise pass through their phases together.
        least: A reward below this counts as −∞.
        progress: The spent share of the training, as a float32.
    """

    seed: Any
    restarts: Any
    explores: Any
    staggers: Any
    least: Any
    progress: Any


class Segment(NamedTuple):
    """What happened, each [T, L, ...].

    Attributes:
        entries: Of the `places` before each step.
        ends: Whether the step was an episode's last.
        counts: False where no action was legal, so that no step was taken.
        moves: Whether the step changed the state.
    """

    places: Places
    entries: Entries
    draws: Any
    log_probabilities: jax.Array
    rewards: jax.Array
    ends: jax.Array
    counts: jax.Array
    moves: jax.Array
    aids: Aids


@dataclasses.dataclass(frozen=True, eq=False)
class Collector:
    domain: Domain
    sizes: Sizes

    def blank_places(self, count: int) -> Places:
        leaves = [np.zeros((count, *x.shape), x.dtype) for x in self._leaves(self._like)]
        return Places(leaves, np.zeros(count, np.int32))

    def collect(
        self, weights: Weights, lanes: Places, pool: Places, manner: Manner
    ) -> tuple[Places, Entries, Segment]:
        """One round on one device: the lanes after it, their entries, and its steps."""
        sizes, stream = self.sizes, Stream(*manner.seed).stirred().fold(lax.axis_index(AXIS))
        own = np.arange(sizes.lanes, dtype=np.int32)
        shared = jnp.where(manner.explores, own, own % sizes.groups)
        holds = manner.explores * below(stream.bits(own), _LONGEST_HOLD + 1)
        starts = self._starts(stream.fold(_STARTS), shared, pool, manner)
        first = jax.tree.map(lambda leaf: leaf[0], starts)
        staggered = 1 + below(stream.bits(~shared), first.steps_left)
        first = first._replace(steps_left=jnp.where(manner.staggers, staggered, first.steps_left))
        lanes = _chosen(jnp.full(sizes.lanes, manner.explores | manner.staggers), first, lanes)
        step = jax.vmap(functools.partial(self._step, weights, manner))

        def one_step(lanes: Places, time: jax.Array) -> tuple[Places, Segment]:
            world = stream.fold(_WORLD).fold(time).fold(shared)
            actor = stream.fold(_ACTOR).fold(own).fold(time >> holds)
            lots = stream.fold(_GLIMPSES).fold(shared), stream.fold(_TRIALS).fold(time).fold(own)
            after, taken = step(lanes, world, actor, lots)
            start = jax.tree.map(lambda leaf: leaf[1 + time % (len(leaf) - 1)], starts)
            return _chosen(taken.ends, start, after), taken

        lanes, segment = lax.scan(one_step, lanes, jnp.arange(sizes.steps, dtype=np.int32))
        return lanes, jax.vmap(functools.partial(self._entries, weights))(lanes), segment

    def _starts(self, stream: Stream, shared: jax.Array, pool: Places, manner: Manner) -> Places:
        """[S, L, ...]: enough for episodes that last. Drawing one at each step would cost more."""

        def start(stream: Stream, is_restart: jax.Array) -> Places:
            state = checked_reset(self._played, threefry_key(stream.fold(0)))
            fresh = Places(self._leaves(state), jnp.int32(self.domain.horizon))
            place = below(stream.bits(0), len(pool.steps_left))
            return jax.tree.map(lambda a, b: jnp.where(is_restart, a[place], b), pool, fresh)

        rows = np.arange(1 + math.ceil(self.sizes.steps / self.domain.horizon), dtype=np.int32)
        streams = stream.fold(rows[:, None]).fold(shared[None])
        return jax.vmap(jax.vmap(start), (0, None))(
            streams, shared % self.sizes.groups < manner.restarts
        )

    def _step(
        self, weights: Weights, manner: Manner, place: Places, world: Stream, own: Stream, lots: Any
    ) -> tuple[Places, Segment]:
        domain, head = self._played, head_of(self._played)
        state, entries = self._state(place), self._entries(weights, place)
        aids = drawn_aids(domain, entries.hidden.size, manner.progress, *lots)
        outputs = jnp.where(aids.is_trial, 0, weights.outputs(entries, aids.shown))
        code, draw = head.draw(outputs, state, own, 1)
        action, is_found = codec_of(domain).complete(state, code)
        counts = jnp.asarray(not domain.legal_actions or checked_legal_actions(domain, state).any())

        def step(key: jax.Array, leaves: list[jax.Array], action: Any) -> Any:
            state = self._state(place._replace(leaves=leaves))
            state, reward, done = checked_step(domain, key, self._keys.renewed(state, key), action)
            return self._leaves(state), reward.astype(np.float32), jnp.asarray(done)

        arguments = world, place.leaves, action
        leaves, reward, done = hoist_random(step, *arguments)(*arguments)
        is_ruin = ~jnp.asarray(is_found) | (reward < manner.least)
        reward = jnp.where(counts, jnp.where(is_ruin, -np.inf, reward), 0)
        ends = done | (place.steps_left <= 1) | ~counts | (reward == -np.inf)
        odds = head.odds(outputs, draw).log_probability
        after = Places(leaves, place.steps_left - 1)
        moves = self._differ(place, after) | done
        return after, Segment(place, entries, draw, odds, reward, ends, counts, moves, aids)

    def _differ(self, *places: Places) -> jax.Array:
        """In the domain's own states, since a history changes in every step."""
        states = [x.state if self._joining else x for x in map(self._state, places)]
        differences = jax.tree.leaves(jax.tree.map(lambda a, b: (a != b).any(), *states))
        return functools.reduce(jnp.logical_or, differences, jnp.asarray(np.False_))

    @functools.cached_property
    def _joining(self) -> Joining | None:
        return self.domain.observe and Joining(self.domain, {"observation", "action", "traces"})  # type: ignore[return-value]

    @property
    def _played(self) -> Domain:
        return self._joining.domain if self._joining else self.domain

    @functools.cached_property
    def _like(self) -> State:
        return abstract_start(self._played)

    @functools.cached_property
    def _keys(self) -> Any:
        return vetted(self._played, self._like)

    def _leaves(self, state: State) -> list[Any]:
        return [x for at, x in enumerate(jax.tree.leaves(state)) if at not in self._keys.places]

    def _state(self, place: Places) -> State:
        """With zeros for any keys."""
        (like, structure), given = jax.tree.flatten(self._like), iter(place.leaves)
        leaves = [
            jnp.zeros_like(x) if at in self._keys.places else next(given)
            for at, x in enumerate(like)
        ]
        return jax.tree.unflatten(structure, leaves)

    def _entries(self, weights: Weights, place: Places) -> Entries:
        now = self._state(place)
        seen, hidden = (self._joining.view(now), now.state) if self._joining else (now, None)
        return entries_of(self.domain, seen, place.steps_left, weights.angles, hidden)


def _chosen(condition: jax.Array, one: Places, other: Places) -> Places:
    return jax.vmap(lambda c, *both: jax.tree.map(functools.partial(jnp.where, c), *both))(
        condition, one, other
    )
