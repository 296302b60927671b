"""What a check reports."""

from typing import Any, NamedTuple

import numpy as np

from jaxupo.experiments.accelerator.trials import Failure

_TOLERANCE = 4.5  # standard errors, which chance passes once in 150,000 times


class Comparison(NamedTuple):
    """A figure beside what it should be, or at most be. Both are None if it was not measured."""

    name: str
    found: float | None
    expected: float | None
    agrees: bool
    note: str = ""

    def line(self) -> str:
        if self.found is None:
            return f"{self.name:62} FAILED: {self.note}"
        verdict = "ok" if self.agrees else f"DISAGREES {self.note}".strip()
        return f"{self.name:62} {self.found:9.3f} {self.expected:9.3f}  {verdict}"


class Timing(NamedTuple):
    device: str
    episodes: int
    decisions_per_second: float

    def line(self) -> str:
        name = f"{self.device}: {self.episodes:,} episodes"
        return f"{name:62} {self.decisions_per_second:19,.0f}  decisions/s"


class Speedup(NamedTuple):
    name: str
    times: float

    def line(self) -> str:
        return f"{self.name:62} {self.times:19.3g}  times"


Finding = Comparison | Timing | Speedup


def failures(name: str, *results: Any) -> list[Finding]:
    """One for the first of these results that is missing."""
    reasons = [each.reason for each in results if isinstance(each, Failure)]
    return [Comparison(name, None, None, False, reason) for reason in reasons[:1]]


def at_most(name: str, found: float, most: float, note: str = "") -> Comparison:
    return Comparison(name, found, most, found <= most, note)


def against(name: str, returns: Any, expected: float) -> Comparison:
    mean, margin = float(np.mean(returns)), _TOLERANCE * np.std(returns) / np.sqrt(len(returns))
    return Comparison(name, mean, expected, bool(abs(mean - expected) <= margin))


def between(name: str, returns: Any, least: float, most: float) -> Comparison:
    found = against(name, returns, most)
    return found._replace(agrees=bool(found.agrees or least < np.mean(returns) < most))


def beside(name: str, returns: Any, reference: Any) -> Comparison:
    """On the same episodes, which differ only where rounding breaks a near tie the other way."""
    own, other = (np.array(x[: min(len(returns), len(reference))]) for x in (returns, reference))
    # A device may round every reward the same way, which no number of episodes averages out.
    agrees = against(name, own - other, 0).agrees or np.isclose(own.mean(), other.mean(), rtol=2e-3)
    return Comparison(name, float(own.mean()), float(other.mean()), bool(agrees))
