"""The work that is left, in an order that compiles each program once."""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

from jaxupo.experiments.sweep.cells import Agent, Cell, Problem
from jaxupo.experiments.sweep.grid import Grid
from jaxupo.experiments.sweep.models import Model
from jaxupo.experiments.sweep.store import Part
from jaxupo.settings import Settings


class Program(NamedTuple):
    """What one compilation serves.

    Attributes:
        agent: That of its first cell. The others differ only in values that are traced.
        width: The most episodes that it plays in one task.
        total: Those of all its tasks, which an accelerator plays together.
    """

    problem: Problem
    agent: Agent
    width: int
    total: int
    chunk_size: int | None


class Task(NamedTuple):
    """The episodes of one result file, with all that a worker needs to play them."""

    cell: Cell
    episodes: range
    program: Program
    model: Model


def remaining_tasks(
    grid: Grid, wanted: dict[Cell, int], stored: dict[Cell, list[Part]]
) -> list[Task]:
    """Domain by domain, small budgets first, so that a partial sweep has whole comparisons."""
    shape_of = functools.cache(_shape)
    ranks = {problem: rank for rank, problem in enumerate(grid.models)}
    groups: dict[tuple[Problem, Hashable], list[tuple[Cell, range]]] = {}
    for cell in sorted(wanted, key=lambda cell: (ranks[cell.problem], cell.agent.iterations)):
        for gap in gaps(wanted[cell], (part.episodes for part in stored.get(cell, ()))):
            pieces = [gap[at : at + grid.save_every] for at in range(0, len(gap), grid.save_every)]
            group = groups.setdefault((cell.problem, shape_of(cell.agent)), [])
            group += [(cell, piece) for piece in pieces]
    tasks = []
    for (problem, _), group in groups.items():
        sizes = [len(piece) for _, piece in group]
        program = Program(problem, group[0][0].agent, max(sizes), sum(sizes), grid.chunk_size)
        tasks += [Task(cell, piece, program, grid.models[problem]) for cell, piece in group]
    return tasks


def batches(tasks: Iterable[Task], room: Callable[[Task], int]) -> Iterator[list[Task]]:
    """Runs of tasks that share a program, each within the `room` for episodes that it has."""
    batch: list[Task] = []
    free = 0
    for task in tasks:
        if batch and (task.program != batch[0].program or len(task.episodes) > free):
            yield batch
            batch = []
        free = (free if batch else room(task)) - len(task.episodes)
        batch.append(task)
        if free <= 0:  # at once, since the next task is looked at only when its turn has come
            yield batch
            batch = []
    if batch:
        yield batch


def gaps(count: int, spans: Iterable[range]) -> Iterator[range]:
    """The runs of numbers below `count` that no span covers. Spans may overlap."""
    reached = 0
    for span in (*sorted(spans, key=lambda span: span.start), range(count, count)):
        if reached < min(span.start, count):
            yield range(reached, min(span.start, count))
        reached = max(reached, span.stop)


def _shape(agent: Agent) -> Hashable:
    return Settings(**agent.options).program_key()
