"""What playing episodes gives."""

import dataclasses
import functools
import math
import statistics

import numpy as np

_MOST_SUMMED = 1000  # degrees of freedom, past which the expansion is exact to 12 digits
_NEWTON_STEPS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of E episodes.

    Attributes:
        returns: float64[E], each episode's discounted return.
        lengths: int64[E], the decisions made in each.
        compile_seconds: Wall time spent tracing and compiling.
        run_seconds: Wall time spent playing.
        iterations: The mean in each tree of a decision. With `seconds`, what they reached.
        agent: The name of the one that played, also if `auto` picked it.
    """

    returns: np.ndarray
    lengths: np.ndarray
    compile_seconds: float
    run_seconds: float
    iterations: float = math.nan
    agent: str = ""

    @property
    def episodes(self) -> int:
        """How many were played."""
        return len(self.returns)

    @property
    def decisions(self) -> int:
        """How many were made in all episodes."""
        return int(self.lengths.sum())

    @property
    def mean_return(self) -> float:
        """The mean of `returns`."""
        return float(self.returns.mean())

    @property
    def std_return(self) -> float:
        """The sample standard deviation. NaN for one episode."""
        return float(self.returns.std(ddof=1)) if self.episodes > 1 else math.nan

    @property
    def ci99(self) -> float:
        """Half the width of the mean's 99% Student-t interval. NaN for one episode."""
        return half_width_99(self.std_return, self.episodes)


def half_width_99(std: float, count: int) -> float:
    return float(_student_995(int(count) - 1) * std / math.sqrt(count)) if count > 1 else math.nan


@functools.cache
def _student_995(freedom: int) -> float:
    """Student's 0.995 quantile. Importing SciPy for it would take a tenth of a short run."""
    if freedom > _MOST_SUMMED:  # the Cornish-Fisher expansion, in powers of 1 / freedom
        z = statistics.NormalDist().inv_cdf(0.995)
        terms = (
            z,
            (z**3 + z) / 4,
            (5 * z**5 + 16 * z**3 + 3 * z) / 96,
            (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
            (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
        )
        return sum(term / freedom**power for power, term in enumerate(terms))
    # With t = √freedom × tan(angle), the density is proportional to cos(angle) ** (freedom − 1).
    angle, wanted = 0.0, 0.99 * _cosine_integral(freedom - 1, math.pi / 2)
    for _ in range(_NEWTON_STEPS):
        angle += (wanted - _cosine_integral(freedom - 1, angle)) / math.cos(angle) ** (freedom - 1)
    return math.sqrt(freedom) * math.tan(angle)


def _cosine_integral(power: int, angle: float) -> float:
    """Of cos ** power from 0 to `angle`, by the reduction formula."""
    sine, cosine = math.sin(angle), math.cos(angle)
    integral = sine if power % 2 else angle
    for each in range(2 + power % 2, power + 1, 2):
        integral = (cosine ** (each - 1) * sine + (each - 1) * integral) / each
    return integral
