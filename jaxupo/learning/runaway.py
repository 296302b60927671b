"""Noticing that costs grow without limit, as an unstable plant's do. All is on the host.

Beside such costs the others vanish in rounding, and the states behind them teach nothing. So from
then on an episode ends in ruin once a step costs far more than any first one did.
"""

import numpy as np

_RUNAWAY, _RUINOUS = 2.0**24, 100.0  # over the largest first cost


class Runaway:
    """`least` is the lowest reward that is no ruin, as a float32."""

    def __init__(self) -> None:
        self.least, self._first = np.float32(-np.inf), 0.0

    @property
    def has_begun(self) -> bool:
        return bool(self.least > -np.inf)

    def begins(self, rewards: np.ndarray) -> bool:
        """Whether this round's rewards [T, L] are the first to show it."""
        costs = np.where(np.isfinite(rewards), -rewards, 0).astype(float)
        if self._first <= 0:
            self._first = np.take_along_axis(costs, (costs > 0).argmax(axis=0)[None], 0).max()
        if self.has_begun or not 0 < _RUNAWAY * self._first < costs.max():
            return False
        self.least = np.float32(-_RUINOUS * self._first)
        return True
