"""A sequence with linear feedback on the state, improved along sampled slopes.

The action at step t is `sequence[t] + gains @ (state − states[t])`. Feedback keeps noise from
piling up, so a trajectory says much more about each of its actions than an open-loop one does. All
steps teach the same gains.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions.ranges import Ranges
from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.optimisers import real, tuning
from jaxupo.optimisers.interface import Generation, Room, Trajectories
from jaxupo.optimisers.slopes import Slopes
from jaxupo.problem.hashing import Stream, unit_interval


class Controller(NamedTuple):
    """For D entries of an action and S numbers of a state. All is float32, and 0 at first.

    Attributes:
        sequence, states: [H, D] and [H, S], the mean actions and states.
        gains: [D, S]
        spread: [D], the standard deviation of the noise that is tried.
        deviation: [S], that of the states.
        agreement: The mean cosine between successive slopes of the far rewards.
        age: The generations that have shaped it.
    """

    sequence: jax.Array
    states: jax.Array
    gains: jax.Array
    spread: jax.Array
    deviation: jax.Array
    agreement: jax.Array
    age: jax.Array

    @classmethod
    def without_feedback(cls, sequence: jax.Array, numbers: int) -> "Controller":
        steps, entries = sequence.shape
        shapes = (steps, numbers), (entries, numbers), (entries,), (numbers,), (), ()
        return cls(sequence, *(jnp.zeros(shape, jnp.float32) for shape in shapes))

    def correction(self, features: jax.Array, depth: jax.Array) -> jax.Array:
        """float32[D, T], what the feedback adds, given the features float32[S, T]."""
        away = features - real.at_depth(self.states[..., None], depth)
        total = jnp.zeros((len(self.gains), 1), jnp.float32)
        for column, row in zip(self.gains.T, away, strict=True):  # no kernel can hold a `dot`
            total += column[:, None] * row[None]
        return total


class Feedback(NamedTuple):
    """The optimiser of a `Controller`.

    Attributes:
        average: [H, D], of the sequences so far, the later with more weight. It has less noise.
        slopes: The last generation's: by the sequence, by the gains, and of the far rewards.
        limits: [2, D], the least and the most spread.
        rates: [2], the step sizes of the sequence and of the gains.
    """

    controller: Controller
    average: jax.Array
    slopes: tuple[jax.Array, ...]
    limits: jax.Array
    rates: jax.Array
    generations: jax.Array

    @classmethod
    def init(cls, ranges: Ranges, kept: Controller, guide: jax.Array) -> "Feedback":
        """From `kept`. Where a range is wide, the sequence `guide` hints at the units."""
        # Only by its start, since its later actions are wild if the plant is unstable.
        early = real.reach(ranges, guide[: (len(kept.sequence) + 1) // 2])
        reach = jnp.where(ranges.is_wide, early, real.reach(ranges, guide))
        width = jnp.maximum(
            ranges.high - ranges.low, jnp.minimum(reach, ranges.most - ranges.least)
        )
        size = jnp.where(reach > 0, reach, jnp.where(ranges.is_wide, tuning.OPEN_SIZES[0], width))
        most = jnp.where(
            ranges.is_wide, jnp.maximum(size, tuning.OPEN_SIZES[1]), tuning.SPREADS[1] * width
        )
        own = real.reach(ranges, kept.sequence)  # the guide's may be wild, if the plant is unstable
        least = tuning.SPREADS[0] * jnp.where(ranges.is_wide, jnp.minimum(own, size), size)
        least = jnp.where(ranges.is_whole, tuning.SPREADS[1], least)
        spread = jnp.where(kept.age > 0, kept.spread, jnp.minimum(size / 2, width / 10))
        start = kept._replace(spread=jnp.clip(spread, least, most))
        slopes = tuple(map(jnp.zeros_like, (kept.sequence, kept.gains, kept.sequence)))
        limits, zero = jnp.stack([least, most]), jnp.zeros_like(kept.age)
        return cls(start, start.sequence, slopes, limits, jnp.stack([zero + 1] * 2), zero)

    def ask(self, room: Room, stream: Stream, number: jax.Array) -> Generation:
        controller, count = self.controller, generation_size(room.batch)
        stream, shape = stream.fold(number), (*controller.sequence.shape, count // 2)
        places = jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
        noise = (2 * unit_interval(stream.bits(places)) - 1) * np.float32(3**0.5)
        taper = (1 + np.arange(len(noise), dtype=np.float32)) ** -tuning.TAPER
        scaled = noise * (taper[:, None] * controller.spread[None])[..., None]
        tried = controller.sequence[..., None] + jnp.concatenate([scaled, -scaled], axis=-1)

        def act(depth: jax.Array, features: jax.Array) -> jax.Array:
            return computed_once(
                real.at_depth(tried, depth) + controller.correction(features, depth)
            )

        numbers = jnp.arange(count, dtype=jnp.int32) % (count // 4)
        return Generation(act, stream.fold(-1), numbers, noise)

    def tell(self, room: Room, noise: jax.Array, played: Trajectories) -> "Feedback":
        old, ranges, pairs = self.controller, room.ranges, noise.shape[-1]
        margin = tuning.BEYOND * old.spread
        ranges = ranges._replace(least=ranges.least - margin, most=ranges.most + margin)
        sample, states = Slopes.of(noise, played, room.steps), played.states.mean(axis=-1)
        # The same policy, about the new states.
        sequence = old.sequence + (states - old.states) @ old.gains.T
        slope = sample.slope(jnp.clip(tuning.TRUST * old.agreement, 0, 1))
        gain_slope, deviation, per_unit = sample.gain_slope(tuning.SHRINKING * old.deviation)
        slopes = slope, gain_slope, sample.far_slope()
        cosines = jnp.stack([*map(_cosine, slopes, self.slopes)])
        # A step size grows while successive slopes agree, and shrinks if they swing.
        most = tuning.RATES[1] * (2 * pairs / tuning.MOST_FEEDBACK_BATCH) ** 0.5
        rates = jnp.clip(self.rates * jnp.exp(cosines[:2] / 2), tuning.RATES[0], most)
        step = rates[0] * old.spread[None]
        # The gains decay as fast as their noise adds up, which keeps it near the spread.
        decay = jnp.minimum(len(deviation) / (2 * pairs * jnp.maximum(room.steps, 1)), 0.3)
        gains = (1 - decay.astype(jnp.float32)) * old.gains
        # While the states run away, their deviation is no guide, and no curvature shows.
        diverges, widening = sample.is_live.sum() < room.steps, _widening(ranges, sample, old.age)
        widening = jnp.where(diverges, jnp.minimum(widening, tuning.WARY_WIDENING), widening)
        new = Controller(
            sequence=_pulled(ranges, sequence + step * slope, step * tuning.PULL / pairs**0.5),
            states=states,
            gains=gains + rates[1] * old.spread[:, None] * gain_slope * per_unit[None],
            spread=jnp.clip(old.spread * widening, *self.limits),
            deviation=deviation * ~diverges * widening.min(where=ranges.is_wide, initial=1),
            agreement=old.agreement + tuning.RECENT * (cosines[2] - old.agreement),
            age=old.age + 1,
        )
        average = self.average + 3 / (self.generations + 3) * (new.sequence - self.average)
        held = sample.held(room.steps)
        new, average = new._replace(sequence=new.sequence[held], states=states[held]), average[held]
        after = Feedback(new, average, slopes, self.limits, rates, self.generations + 1)
        # After an overflow it tries again, more gently.
        gentler = self._replace(controller=old._replace(gains=old.gains / 2, spread=old.spread / 2))
        is_finite = jnp.isfinite(jnp.concatenate([each.ravel() for each in new])).all()
        return select(is_finite, after, gentler)


def generation_size(batch: int) -> int:
    return min(batch, tuning.MOST_FEEDBACK_BATCH)


def fitting_batch(entries: int) -> int:
    """Two pairs for each entry of an action. With fewer, the gains learn mostly noise."""
    return generation_size(1 << (4 * entries - 1).bit_length())


def _cosine(first: jax.Array, second: jax.Array) -> jax.Array:
    sizes = jnp.sqrt((first**2).sum() * (second**2).sum())
    return (first * second).sum() / jnp.maximum(sizes, 1e-30)


def _pulled(ranges: Ranges, sequence: jax.Array, distance: jax.Array) -> jax.Array:
    """Toward the default action, and within the bounds."""
    return real.within(
        ranges, sequence - jnp.clip(sequence - ranges.default[None], -distance, distance)
    )


def _widening(ranges: Ranges, sample: Slopes, age: jax.Array) -> jax.Array:
    """[D], a factor on the spread that leads to an equal cost of the noise on each entry.

    Where a range is wide its units are unknown, so the first generations move faster, as far as
    the batch is large enough to tell the entries' curvatures apart.
    """
    entries = len(ranges.low)
    precision = min(sample.odd.size / (12 * entries**2), 1)
    haste = jnp.where(ranges.is_wide, 4 * precision / (1 + age / 8), 0)
    # Where the noise of all steps adds up, no one action's shows much curvature, however large.
    shortfall = jnp.minimum(
        tuning.CURVATURE - entries * sample.curvature(), 2 - 3 * sample.evenness()
    )
    return jnp.exp(jnp.clip(jnp.maximum(0.3 / entries**0.5, haste) * shortfall, -1, 1))
