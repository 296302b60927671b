"""Letting one cached program serve runs that differ in their episodes or their `seconds`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxupo.evaluation.caching import ModelCache
from jaxupo.settings import Settings
from jaxupo.simulation.model import StepCost
from jaxupo.simulation.task import Shape

# The episodes of each device that a program for any number is sized for. With fewer, long runs
# would pack their running episodes worse. With more, short runs would step many unused ones.
COMMON_SHARE = 512
_PADDING_SECONDS = 10.0  # that unused lanes may cost by a rough estimate: about one compile
# Arrays are sized for a time. Past this factor they take too long to clear, or fill up too soon.
_SECONDS_FACTOR = 2.5


def padded_share(share: int, chunk: int, padding: int) -> int:
    """The episodes to size a program for, in place of `share`, so that it serves other runs too.

    Args:
        chunk: The most episodes that it may search at once.
        padding: The most unused lanes that it may have.
    """
    if padding + 1 >= chunk:
        return COMMON_SHARE
    unit = 1 << (padding + 1).bit_length() - 1
    return min(unit * math.ceil(share / unit), COMMON_SHARE)


def affordable_padding(shape: Shape, settings: Settings, horizon: int, step_seconds: float) -> int:
    """How many unused lanes cost less than compiling again would."""
    iterations = settings.trees * min(settings.iterations, shape.iterations)
    steps = horizon * iterations * min(shape.lookahead, horizon) / 2
    return int(_PADDING_SECONDS / max(steps * step_seconds, 1e-6))


class Timed(NamedTuple):
    """What the cache holds of the programs that differ only in `seconds`.

    Attributes:
        cost: The model's `step_cost`, which sizes them.
        seconds: What each was sized for.
    """

    cost: StepCost
    seconds: tuple[float, ...]


def timed_program(
    cache: ModelCache,
    seconds: float,
    description: Any,
    shape_for: Callable[[float, StepCost], Shape],
    build: Callable[[], tuple[Any, StepCost]],
) -> Any:
    """A cached program that was sized for about `seconds`, or else the one from `build`.

    The time that a program keeps is one of its arguments.

    Args:
        shape_for: `(seconds, cost)`.
        build: Gives a program and the model's `step_cost`.
    """

    known: Timed = cache.get("timed", description) or Timed(StepCost(), ())

    def suits(other: float) -> bool:
        wanted, factor = shape_for(seconds, known.cost), round(seconds / other, 9)
        least = 1 / _SECONDS_FACTOR if wanted.is_room_cheap else 1
        return least <= factor <= _SECONDS_FACTOR or shape_for(other, known.cost) == wanted

    nearest_first = sorted(known.seconds, key=lambda other: abs(math.log(other / seconds)))
    for other in filter(suits, nearest_first):
        if (found := cache.get(description, other)) is not None:
            return found[0]
    program, cost = cache.get_or_build(build, description, seconds)
    cache.put(Timed(cost, tuple({seconds, *known.seconds})), "timed", description)
    return program
