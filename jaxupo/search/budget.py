"""Spending a search's budget: a fixed number of iterations, a traced one, or a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler import loops
from jaxupo.compiler.clock import timed_loop
from jaxupo.compiler.lanewise import highest
from jaxupo.compiler.loops import Carry
from jaxupo.search.task import Task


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


def spend(
    task: Task, iterate: Callable[[Turn, Carry], Carry], start: Carry, at_least: int = 1
) -> tuple[Carry, jax.Array]:
    """The carry after the last iteration, and int32[L]: how many each lane had."""
    settings, most, zeros = task.settings, task.shape.iterations, jnp.zeros_like(task.limit)
    if settings.seconds is not None:
        seconds, salt = settings.seconds * settings.pace[0], task.query.stream.low[0]
        carry, done = timed_loop(
            lambda at, total, carry: iterate(Turn(at, total), carry),
            start,
            seconds,
            at_least,
            most,
            salt,
        )
        return carry, zeros + done
    if settings.iterations is None:
        return loops.repeat(
            most, lambda at, carry: iterate(Turn(at, most), carry), start
        ), zeros + most
    budget = jnp.clip(settings.iterations, 0, most)

    def one_turn(number: jax.Array, carry: Carry) -> Carry:
        return iterate(Turn(number, budget, number < budget if len(budget) > 1 else None), carry)

    return loops.repeat(highest(budget), one_turn, start), zeros + budget
