"""What a decision cost, from the timings that the sweep stored."""

import statistics
from typing import NamedTuple

from jaxupo.experiments.report.entries import Entry, group

BASELINE = "MCTS"


class Time(NamedTuple):
    """`milliseconds` is one device's time for each decision of a batch, without compiling."""

    domain: str
    budget: int
    family: str
    decisions: int
    milliseconds: float


def decision_times(entries: list[Entry]) -> list[Time]:
    """Pooled over each family's settings."""
    times = []
    for place, its in group(entries, lambda e: (e.domain, e.budget, e.family)).items():
        runs = [how for entry in its for how in entry.result.provenance]
        if decisions := sum(how.decisions for how in runs):
            seconds = sum(how.run_seconds * how.devices for how in runs)
            times.append(Time(*place, decisions, 1000 * seconds / decisions))
    return times


def overheads(times: list[Time]) -> dict[str, dict[int, float]]:
    """For each family and budget, its extra time as a share of MCTS's: the median over domains."""
    base = {(t.domain, t.budget): t.milliseconds for t in times if t.family == BASELINE}
    rivals = [t for t in times if t.family != BASELINE and base.get((t.domain, t.budget))]
    return {
        family: {
            budget: statistics.median(t.milliseconds / base[t.domain, budget] - 1 for t in at)
            for budget, at in group(its, lambda time: time.budget).items()
        }
        for family, its in group(rivals, lambda time: time.family).items()
    }
