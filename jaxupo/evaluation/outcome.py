"""What playing episodes gives."""

import dataclasses
import math

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of E episodes.

    Attributes:
        returns: float64[E], each episode's discounted return.
        lengths: int64[E], the decisions made in each.
        compile_seconds: Wall time spent tracing and compiling.
        run_seconds: Wall time spent playing.
        iterations: The mean in each tree of a decision. With `seconds`, what they reached.
    """

    returns: np.ndarray
    lengths: np.ndarray
    compile_seconds: float
    run_seconds: float
    iterations: float = math.nan

    @property
    def episodes(self) -> int:
        return len(self.returns)

    @property
    def decisions(self) -> int:
        return int(self.lengths.sum())

    @property
    def mean_return(self) -> float:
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
    from scipy import special

    return float(special.stdtrit(count - 1, 0.995) * std / math.sqrt(count))
