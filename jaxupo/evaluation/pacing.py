"""Keeping whole decisions to their time, when the search can time only its iterations."""

import dataclasses
import time

import numpy as np

from jaxupo.settings import Settings

_SLOWEST, _FASTEST = 0.02, 1.5
_PAYBACK = 30  # decisions over which time that was overspent is won back


class Pacer:
    """Sets the share of `seconds` that iterations get, by what the decisions so far have taken."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings.as_arrays()
        self._began, self._decisions, self._allowed = time.perf_counter(), 0, 0.0

    def note(self, decisions: int) -> None:
        """That this many more were made, one after another."""
        seconds = self.settings.seconds
        if seconds is None or not decisions:
            return
        self._decisions += decisions
        self._allowed += decisions * float(self.settings.pace)
        spent = (time.perf_counter() - self._began) / seconds
        overhead, excess = (spent - self._allowed) / self._decisions, spent - self._decisions
        pace = np.clip(1 - overhead - excess / _PAYBACK, _SLOWEST, _FASTEST)
        self.settings = dataclasses.replace(self.settings, pace=np.asarray(pace, np.float32))
