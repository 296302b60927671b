"""Summing up returns, for comparisons and for a sweep's report."""

import math
from typing import NamedTuple

import numpy as np

TAIL = 0.05  # the share of the episodes that count as the worst
_Z_99 = 2.5758293  # standard deviations


class Mean(NamedTuple):
    """A mean and half its 99% interval. Each is NaN where the episodes are too few."""

    episodes: int
    value: float
    ci99: float

    @classmethod
    def of(cls, returns: np.ndarray) -> "Mean":
        count = len(returns)
        width = half_width_99(float(returns.std(ddof=1)), count) if count > 1 else math.nan
        return cls(count, float(returns.mean()) if count else math.nan, width)


class Tail(NamedTuple):
    """The 5% quantile of some returns, and the mean of the worst 5% (their CVaR).

    Both are those of the sample's own distribution, so an episode may count in part. With 20
    episodes or fewer, both are the worst return.
    """

    quantile_5: float
    worst_5: float

    @classmethod
    def of(cls, returns: np.ndarray) -> "Tail":
        weight = round(TAIL * len(returns), 9)
        count = math.ceil(weight)
        worst = np.partition(returns, count - 1)[:count]
        return cls(float(worst[-1]), float(worst[-1] + (worst - worst[-1]).sum() / weight))


class Tally(NamedTuple):
    """How a match went for the agent. A positive return is a win.

    Attributes:
        score: The share of wins, with half for each draw.
        low, high: The ends of its 99% Wilson interval.
    """

    wins: int
    draws: int
    losses: int
    score: float
    low: float
    high: float

    @classmethod
    def of(cls, returns: np.ndarray) -> "Tally":
        wins, draws, count = int((returns > 0).sum()), int((returns == 0).sum()), len(returns)
        score, doubt = (wins + draws / 2) / count, _Z_99**2 / count
        middle, half = score + doubt / 2, math.sqrt(doubt * (score * (1 - score) + doubt / 4))
        ends = (min(max((middle + x) / (1 + doubt), 0), 1) for x in (-half, half))
        return cls(wins, draws, count - wins - draws, score, *ends)

    def __str__(self) -> str:
        counts = f"wins {self.wins:,}, draws {self.draws:,}, losses {self.losses:,}"
        interval = f"99% interval {self.low:.1%} to {self.high:.1%}"
        return f"{counts}: a score of {self.score:.1%} ({interval})"


def half_width_99(std: float, count: int) -> float:
    """Of the Student-t interval for the mean of `count` samples. NaN for one."""
    if count < 2:
        return math.nan
    from scipy import special

    return float(std * (special.stdtrit(count - 1, 0.995) / math.sqrt(count)))
