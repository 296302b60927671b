"""Letting one cached program serve runs that differ in their episodes or their `seconds`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxupo.evaluation.caching import ModelCache
from jaxupo.simulation.model import StepCost

# The episodes of each device that a program for any number is sized for. With fewer, long runs
# would pack their running episodes worse. With more, short runs would step many unused ones.
COMMON_SHARE = 512
_PADDING_SECONDS = 10.0  # that unused lanes may cost by a rough estimate: about one compile


def padded_share(share: int, chunk: int, padding: int) -> int:
    """The episodes to size a program for, in place of `share`, so that it serves other runs too.

    Args:
        chunk: The most episodes that it may decide in at once.
        padding: The most unused lanes that it may have.
    """
    if padding + 1 >= chunk:
        return COMMON_SHARE
    unit = 1 << (padding + 1).bit_length() - 1
    return min(unit * math.ceil(share / unit), COMMON_SHARE)


def affordable_padding(episode_seconds: float) -> int:
    """How many unused lanes cost less than compiling again would."""
    return int(_PADDING_SECONDS / max(episode_seconds, 1e-6))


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
    serves: Callable[[float, StepCost], bool],
    build: Callable[[], tuple[Any, StepCost]],
) -> Any:
    """A cached program that was sized for about `seconds`, or else the one from `build`.

    The time that a program keeps is one of its arguments.

    Args:
        serves: The actor's `is_served_by`.
        build: Gives a program and the model's `step_cost`.
    """
    known: Timed = cache.get("timed", description) or Timed(StepCost(), ())
    nearest_first = sorted(known.seconds, key=lambda other: abs(math.log(other / seconds)))
    for other in nearest_first:
        if serves(other, known.cost) and (found := cache.get(description, other)) is not None:
            return found[0]
    program, cost = cache.get_or_build(build, description, seconds)
    cache.put(Timed(cost, tuple({seconds, *known.seconds})), "timed", description)
    return program
