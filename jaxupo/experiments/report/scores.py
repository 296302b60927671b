"""The paper's pairings and relative-improvement scores.

A contestant is one combination of settings, and a task is a domain at a budget.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxupo.experiments.report.entries import Entry, family_order, group

Contestant = tuple[str, str]  # the family and its settings


def pairings(performance: np.ndarray) -> np.ndarray:
    """float[n] from float[n contestants, m tasks]: wins less losses, over rivals and tasks."""
    return _mean_advantage(performance, lambda own, rival: np.sign(own - rival))


def relative_improvement(performance: np.ndarray) -> np.ndarray:
    """As `pairings`, but each difference counts as a share of the larger magnitude."""

    def share(own: np.ndarray, rival: np.ndarray) -> np.ndarray:
        scale = np.maximum(np.abs(own), np.abs(rival))
        return (own - rival) / np.where(scale == 0, 1, scale)

    return _mean_advantage(performance, share)


SCORES = {"pairings": pairings, "relative improvement": relative_improvement}


class Standing(NamedTuple):
    """A family's best by one score.

    Attributes:
        held_out: The score on the scoring half, of the `held_out_settings` that won the choosing
            half. NaN, with no settings, if a cell lacks either half.
    """

    family: str
    candidates: int
    score: float
    settings: str
    held_out: float
    held_out_settings: str


class Ranking(NamedTuple):
    """The families by one score, at one budget or, if that is None, over all of them.

    Attributes:
        left_out: The cells that did not fit into a full table of contestants by tasks.
    """

    score: str
    budget: int | None
    contestants: int
    tasks: int
    left_out: int
    standings: list[Standing]


def rankings(entries: list[Entry]) -> list[Ranking]:
    by_budget = group(entries, lambda entry: entry.budget)
    scopes = [(None, entries), *((budget, by_budget[budget]) for budget in sorted(by_budget))]
    return [ranking for budget, its in scopes for ranking in _rank(budget, its)]


def _mean_advantage(performance: np.ndarray, advantage: Callable[..., np.ndarray]) -> np.ndarray:
    contestants, tasks = performance.shape
    total = np.zeros(contestants)
    for task in performance.T:
        for at in range(0, contestants, 256):  # bounds the memory of a large field
            total[at : at + 256] += advantage(task[at : at + 256, None], task).sum(axis=1)
    return total / (tasks * (contestants - 1))


def _rank(budget: int | None, entries: list[Entry]) -> list[Ranking]:
    """Scores need every contestant on every task, so use the tasks that have the fullest field."""
    tasks = [
        {(entry.family, entry.settings): entry.result for entry in its}
        for its in group(entries, lambda entry: (entry.domain, entry.budget)).values()
    ]
    fullest = max(tasks, key=len)
    field = list(fullest)
    if len(field) < 2:
        return []
    full = [task for task in tasks if all(contestant in task for contestant in field)]
    tables = [
        np.array([[getattr(task[who], part).value for task in full] for who in field])
        for part in ("whole", "choosing", "scoring")
    ]
    size = len(field), len(full), len(entries) - len(field) * len(full)
    return [
        Ranking(name, budget, *size, _standings(field, *map(score, tables)))
        for name, score in SCORES.items()
    ]


def _standings(
    field: list[Contestant], whole: np.ndarray, choosing: np.ndarray, scoring: np.ndarray
) -> list[Standing]:
    standings = []
    for family, members in group(range(len(field)), lambda at: field[at][0]).items():
        best, chosen = (members[int(scores[members].argmax())] for scores in (whole, choosing))
        halved = not math.isnan(choosing[chosen] + scoring[chosen])
        held_out = (float(scoring[chosen]), field[chosen][1]) if halved else (math.nan, "")
        plain = float(whole[best]), field[best][1]
        standings.append(Standing(family, len(members), *plain, *held_out))
    return sorted(standings, key=lambda standing: (-standing.score, family_order(standing.family)))
