"""How long the remaining work should take."""

import collections
import dataclasses
from collections.abc import Iterable

from jaxupo.experiments.sweep.cells import Cell, Problem
from jaxupo.experiments.sweep.store import Part
from jaxupo.experiments.sweep.tasks import Task

ITERATION_SECONDS = 0.3e-6  # typical of the built-in domains on one CPU core
COMPILE_SECONDS = 4.0
_ENOUGH_ITERATIONS = 1e6  # with fewer, a timing shows the cost of launching and little else


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The cost of the work that is left.

    Attributes:
        play_seconds: On one core or device.
        basis: A sentence on what the figures rest on.
    """

    programs: int
    play_seconds: float
    compile_seconds: float
    basis: str

    def wall_seconds(self, devices: int) -> float:
        return self.play_seconds / devices + self.compile_seconds


class Costs:
    """Prices from the folder's own timings where it has some, and typical ones elsewhere."""

    def __init__(self, parts: Iterable[Part]) -> None:
        seconds: dict[Problem, float] = collections.defaultdict(float)
        iterations: dict[Problem, int] = collections.defaultdict(int)
        for part in parts:
            how, problem = part.provenance, part.cell.problem
            if "iterations" in part.cell.agent.options:
                seconds[problem] += how.run_seconds * how.devices
                iterations[problem] += _iterations(part.cell, part.episodes, how.horizon)
        self._measured = {
            problem: seconds[problem] / count
            for problem, count in iterations.items()
            if count >= _ENOUGH_ITERATIONS
        }

    def play_seconds(self, task: Task) -> float:
        if seconds := task.cell.agent.options.get("seconds"):
            return seconds * len(task.episodes) * task.model.horizon
        price = self._measured.get(task.cell.problem, ITERATION_SECONDS)
        return price * _iterations(task.cell, task.episodes, task.model.horizon)

    def estimate(self, tasks: list[Task]) -> Estimate:
        programs = len({task.program for task in tasks})
        basis = self._basis({task.cell.problem for task in tasks})
        playing = sum(map(self.play_seconds, tasks))
        return Estimate(programs, playing, programs * COMPILE_SECONDS, basis)

    def _basis(self, problems: set[Problem]) -> str:
        timed = len(problems & self._measured.keys())
        grounds = [f"{COMPILE_SECONDS:g} s to compile a program"]
        if timed:
            grounds.append(f"the timings stored in the folder for {timed} domain(s)")
        if untimed := len(problems) - timed:
            grounds.append(
                f"an assumed {ITERATION_SECONDS * 1e6:g} microseconds an iteration for {untimed} "
                "domain(s), with every episode reaching the horizon. That price is typical of "
                "the built-in domains on one CPU core; other models can cost many times more"
            )
        return f"The estimate rests on {', and on '.join(grounds)}."


def duration_text(seconds: float) -> str:
    for unit, size, from_count in (("days", 86400, 3), ("h", 3600, 2), ("min", 60, 2)):
        if seconds >= size * from_count:
            return f"{seconds / size:,.{int(seconds < 10 * size)}f} {unit}"
    return f"{seconds:.0f} s"


def _iterations(cell: Cell, episodes: range, horizon: int) -> int:
    return len(episodes) * horizon * cell.agent.iterations
