"""Progress and time left: a bar on a terminal, and a line now and then in a log."""

import sys
import time

from jaxupo.experiments.sweep.costs import COMPILE_SECONDS, Costs, duration_text
from jaxupo.experiments.sweep.tasks import Program, Task

_LINE_SECONDS = 10.0


class Progress:
    """Weighs each task by its estimated cost, since budgets differ by orders of magnitude."""

    def __init__(self, tasks: list[Task], costs: Costs, devices: int, shown: bool) -> None:
        from tqdm import tqdm

        self._costs, self._devices, self._shown = costs, devices, shown
        self._total = costs.estimate(tasks).wall_seconds(devices)
        self._episodes = sum(len(task.episodes) for task in tasks)
        self._compiled: set[Program] = set()
        self._spent, self._saved = 0.0, 0
        self._began, self._printed = time.monotonic(), -_LINE_SECONDS
        hidden = not (shown and sys.stderr.isatty())
        self._bar = tqdm(total=1.0, disable=hidden, leave=False, bar_format="{bar:20}| {desc}")

    def played(self, task: Task, episodes: float) -> None:
        if task.program not in self._compiled:
            self._compiled.add(task.program)
            self._spent += COMPILE_SECONDS
        share = episodes / len(task.episodes)
        self._spent += share * self._costs.play_seconds(task) / self._devices
        self._show(task)

    def saved(self, task: Task) -> None:
        self._saved += len(task.episodes)
        self._show(task)

    def close(self) -> None:
        self._bar.close()

    def _show(self, task: Task) -> None:
        elapsed = time.monotonic() - self._began
        done = 1.0 if self._saved == self._episodes else min(self._spent / self._total, 0.99)
        line = (
            f"{done:4.0%}, about {duration_text(elapsed * (1 - done) / done)} left, "
            f"{self._saved:,} of {self._episodes:,} episodes saved, at {task.cell.problem.domain}"
        )
        if not self._bar.disable:
            self._bar.set_description_str(line, refresh=False)
            self._bar.update(done - self._bar.n)
        elif self._shown and elapsed - self._printed >= _LINE_SECONDS:
            self._printed = elapsed
            print(line, file=sys.stderr, flush=True)
