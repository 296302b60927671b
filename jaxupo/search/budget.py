"""Spending a search's budget: a fixed number of iterations, a traced one, or a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.compiler.host.clock import timed_loop
from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.lanewise import highest
from jaxupo.compiler.lanes.loops import Carry
from jaxupo.search.task import Task

_FIRST_TIMED = 16  # iterations before the clock is first read
_MOST_ITERATIONS = 2**29  # in a share, so that all can be counted in int32


class Turn(NamedTuple):
    """One iteration.

    Attributes:
        number: int32, from 0.
        budget: The iterations in all, as far as that is known: an int, or int32[1 or L].
        is_own: bool[L], false in lanes whose budget is spent. None if all have the same.
    """

    number: jax.Array
    budget: Any
    is_own: jax.Array | None = None


class Share(NamedTuple):
    """The part of a budget that one of several loops gets. They keep no log of their passes.

    Attributes:
        cost: The iterations that one pass counts as. The last pass may overshoot.
        fraction: Of the iterations.
        spent: The fractions of the loops before it. It gets its share of the time that they left.
        began: The clock's reading at the start of the search, or −1 if this loop is the first.
    """

    cost: int
    fraction: float
    spent: Any
    began: Any


def spend(
    task: Task, iterate: Callable[[Turn, Carry], Carry], start: Carry, share: Share | None = None
) -> tuple[Carry, jax.Array, Any]:
    """The carry after the last pass, each lane's iterations as int32[L], and `Share.began`."""
    settings, room, zeros = task.settings, task.shape.iterations, jnp.zeros_like(task.limit)
    cost, fraction, spent, began = share or Share(1, 1, 0, -1)
    if settings.seconds is not None:
        carry, done, began = timed_loop(
            lambda at, total, carry: iterate(Turn(at, total), carry),
            start,
            seconds=settings.seconds * settings.pace[0],
            first=max(_FIRST_TIMED // cost, 1),
            most=room if share is None else _MOST_ITERATIONS // cost,
            salt=task.query.stream.low[0],
            since=began,
            portion=fraction / (1 - spent),
        )
        return carry, zeros + done * cost, began
    per_pass = round(cost / fraction)
    budget: Any = room if settings.iterations is None else jnp.clip(settings.iterations, 0, room)
    budget = (budget + per_pass - 1) // per_pass

    def one_turn(number: jax.Array, carry: Carry) -> Carry:
        return iterate(
            Turn(number, budget, number < budget if np.size(budget) > 1 else None), carry
        )

    passes = budget if isinstance(budget, int) else highest(budget)
    return loops.repeat(passes, one_turn, start), zeros + budget * cost, began
