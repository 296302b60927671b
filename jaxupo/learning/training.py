"""The state of a training, and its rounds."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxupo.errors import JaxupoError, non_finite_reward
from jaxupo.evaluation.chunks import state_bytes
from jaxupo.host.devices import is_accelerator
from jaxupo.learning.aids import blind, sighted
from jaxupo.learning.angles import angles_of
from jaxupo.learning.archive import Archive, rows
from jaxupo.learning.collecting import Collector, Manner, Places, Segment, Sizes
from jaxupo.learning.features import Entries
from jaxupo.learning.heads import head_of
from jaxupo.learning.programs import ANY_MANNER, POOL, programs_for
from jaxupo.learning.runaway import Runaway
from jaxupo.learning.updating import Pace, first_moments
from jaxupo.learning.weights import FLAT, Trend, Weights, abstract_entries, first_weights, refitted
from jaxupo.problem.domain import Domain

MOST_ENTRIES = 2**16  # of a state, and of the network's outputs
_STEPS, _MEMBERS = 32, 4
_LANES, _ACCELERATED_LANES, _FEWEST_LANES = 256, 16_384, 16
_FEWEST_ROUNDS = 256  # A budget with room for fewer gets fewer lanes.
_ROUND_BYTES = 2**28  # of its states, entries and draws
_SAMPLE, _SAMPLE_ENTRIES = 1024, 2**21  # of the states that the inputs are fitted to
_EARLIER_SAMPLES = 4  # at most, that count too once costs have run away
_SETTLED = 0.7  # the progress from which the inputs stay as they are, and nothing restarts
_RESTARTS, _EXPLORING_RESTARTS = 0.5, 0.9  # of the lanes, at first
_AMPLE_STEPS = 2**22  # A smaller budget hurries: with a higher rate, and less caution.
_RATE = 0.03  # at first. It falls to 0.
_CAUTIONS = 0.7, 0.01  # first and last, beside advantages of size 1. Less settles too soon.
_LAST_CAUTION_IN_GAMES = 0.1  # With less, self-play keeps to a few lines and forgets the others.
# Steps. A longer horizon is discounted to this at first. That fades, so the true return decides.
_FIRST_SIGHT = 50
# At the end, when the critic no longer follows it, the trend is a mean over so many rounds, or
# over so many steps if that is more.
_TREND_ROUNDS, _TREND_STEPS = 10, 2**16
# Of the values' spread in one round, at most. The ruins of runaway costs leave it far too large.
_SHRINKING, _SHRINKING_AFTER_RUNAWAY = 0.95, 0.7


class Training:
    """Compiles when it is built, for about so many `steps`. A `progress` is their spent share."""

    def __init__(
        self, domain: Domain, steps: int, seed: int, devices: Sequence[Any], cache: bool
    ) -> None:
        self._sizes = sizes = _sizes(domain, steps, devices)
        self._domain, self._steps, self._random = domain, steps, np.random.default_rng(seed)
        self._weights = sighted(first_weights(domain, angles_of(domain), self._random))
        self.round_steps = sizes.steps * sizes.lanes * len(devices)
        collector = Collector(domain, sizes)
        self._programs = programs_for(collector, self._weights, devices, cache)
        self._lanes, self._pool = map(collector.blank_places, (sizes.lanes * len(devices), POOL))
        self._runaway, self._restarts = Runaway(), 0
        self._begin()

    def warm_up(self) -> None:
        """A round that is thrown away. XLA builds its matrix kernels only when they first run."""
        _, *played = self._programs.collect(self._weights, self._lanes, self._pool, ANY_MANNER)
        pace = _pace(0, self._steps, self._domain, False)
        jax.block_until_ready(self._programs.update(self._weights, self._moments, *played, pace))

    def _begin(self) -> None:
        shapes = jax.eval_shape(first_moments, self._weights)
        self._moments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self._weights, self._trend = self._weights._replace(trend=FLAT), np.array(FLAT)
        self._archive, self._has_trained = Archive(self._random), False
        self._segment: Segment | None = None
        self._sample: Entries | None = None

    @property
    def weights(self) -> Weights:
        """With the mean of the last rounds' trends. One alone would add its noise to values."""
        return blind(self._weights)._replace(trend=Trend(*self._trend))

    def explore(self) -> None:
        """A round of random play, from the rarest states so far. It comes before all training."""
        self._collect(0, 0 if self._segment is None else _EXPLORING_RESTARTS, explores=True)
        if not self._has_begun_anew():
            self._remember()

    def train(self, progress: float) -> None:
        if not self._has_trained:
            self._refit()
        last = self._collect(progress, _restarts(progress), staggers=not self._has_trained)
        pace = _pace(progress, self._steps, self._domain, self._runaway.has_begun)
        weights, moments, is_finite = self._programs.update(
            self._weights, self._moments, last, self._segment, pace
        )
        if self._has_begun_anew():  # the host looks while the device updates
            return
        trend, is_finite = jax.device_get((weights.trend, is_finite))
        if not is_finite:
            raise non_finite_reward("training", self._domain)
        self._weights, self._moments, self._has_trained = weights, moments, True
        least = min(1 / _TREND_ROUNDS, self.round_steps / _TREND_STEPS)
        self._trend += max((1 - progress) ** 2, least) * (np.array(trend) - self._trend)

    def review(self, progress: float) -> None:
        """Lets the restarts and the inputs follow the states that the policy now meets."""
        if progress < _SETTLED and self._has_trained:
            self._remember()
            self._refit()

    def _has_begun_anew(self) -> bool:
        """It does if costs have just run away, since they have spoiled all that it knows."""
        assert self._segment is not None
        if begins := self._runaway.begins(np.asarray(self._segment.rewards)):
            self._begin()
            self.explore()
        return begins

    def _collect(
        self, progress: float, restarts: float, explores: bool = False, staggers: bool = False
    ) -> Entries:
        self._restarts = round(restarts * self._sizes.groups)
        seed = self._random.integers(2**32, size=2, dtype=np.uint32)
        flags = np.bool_(explores), np.bool_(staggers)
        manner = Manner(
            seed, np.int32(self._restarts), *flags, self._runaway.least, np.float32(progress)
        )
        self._lanes, last, self._segment = self._programs.collect(
            self._weights, self._lanes, self._pool, manner
        )
        return last

    def _met(self) -> tuple[Places, Entries, np.ndarray]:
        """The last round's states, as one batch on the host."""
        assert self._segment is not None
        met = jax.device_get((self._segment.places, self._segment.entries, self._segment.rewards))
        return jax.tree.map(lambda leaf: leaf.reshape(self.round_steps, *leaf.shape[2:]), met)

    def _remember(self) -> None:
        met = self._met()
        unaided = met[2].reshape(-1, self._sizes.groups)[:, self._restarts :]
        low, high = unaided.min(), unaided.max()
        self._archive.add(*met, low - (high - low) if self._has_trained else -np.inf)
        self._pool = self._archive.drawn(POOL)

    def _refit(self) -> None:
        count = min(_SAMPLE, _SAMPLE_ENTRIES // len(self._weights.encoding.centre))
        sources = [(self._met()[1], count), (self._archive.entries, count // 8)]
        # Inputs that fit only the narrow band in which a plant is held are blind to its escapes.
        if self._runaway.has_begun and self._sample is not None:
            sources.append((self._sample, _EARLIER_SAMPLES * count))
        drawn = (rows(x, self._random.permutation(len(x.steps_left))[:most]) for x, most in sources)
        self._sample = sample = jax.tree.map(lambda *each: np.concatenate(each), *drawn)
        self._weights = refitted(jax.device_get(self._weights), sample)


def _restarts(progress: float) -> float:
    return _RESTARTS * max(1 - progress / _SETTLED, 0)


def _pace(progress: float, steps: int, domain: Domain, runs_away: bool) -> Pace:
    left, impatience = max(1 - progress, 0), max(1 / _FIRST_SIGHT - 1 / domain.horizon, 0)
    patience = min(max(math.sqrt(steps / _AMPLE_STEPS), 1 / 16), 1)
    last = _CAUTIONS[1] if domain.player is None else _LAST_CAUTION_IN_GAMES
    caution = (patience * _CAUTIONS[0]) ** left * last ** (1 - left)
    discount = float(domain.discount) * (1 - left**2 * impatience)
    shrinking = _SHRINKING_AFTER_RUNAWAY if runs_away else _SHRINKING
    return Pace(*np.array([_RATE * left / patience**0.25, caution, discount, shrinking], "f4"))


def _sizes(domain: Domain, steps: int, devices: Sequence[Any]) -> Sizes:
    entries = sum(math.prod(each.shape) for each in abstract_entries(domain)) - 1
    outputs = head_of(domain).size
    for what, count in (("A state", entries), ("The network's output", outputs)):
        if count > MOST_ENTRIES:
            raise JaxupoError(
                f"{what} has {count:,} entries, and learn takes up to {MOST_ENTRIES:,}. Make the "
                "problem smaller, or plan without learning."
            )
    usual = _ACCELERATED_LANES if is_accelerator(devices[0]) else _LANES
    lanes = max(min(usual, steps // (_STEPS * _FEWEST_ROUNDS)) // len(devices), _LANES // 8)
    fitting = _ROUND_BYTES // (
        _STEPS * len(devices) * (state_bytes(domain) + 4 * (entries + outputs))
    )
    return Sizes(_STEPS, max(min(lanes, fitting), _FEWEST_LANES) // _MEMBERS, _MEMBERS)
