"""Whether this machine's accelerator plans correctly, and how fast."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxupo.agents import make_settings
from jaxupo.compiler.lanes.forms import forcing_accelerator_form
from jaxupo.evaluation.evaluator import Evaluator
from jaxupo.evaluation.outcome import Evaluation
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.problem.registry import make

MACHINES, HORIZON, ITERATIONS = 10, 6, 50  # of SysAdmin: short, so that it compiles quickly
_CPU_BATCHES, _ACCELERATOR_BATCHES = (256, 4096), (4096, 65_536)
_RANDOM_EPISODES = 16_384
_TOLERANCE = 4.5  # standard errors, which chance passes once in 150,000 times


class Comparison(NamedTuple):
    """A mean return beside what it should be, or at most be."""

    name: str
    found: float
    expected: float
    agrees: bool


class Timing(NamedTuple):
    """`decisions_per_second` is None if it could not run, for the reason in `note`."""

    device: str
    episodes: int
    one_graph: bool
    decisions_per_second: float | None
    note: str = ""


@dataclasses.dataclass(frozen=True)
class _Side:
    name: str
    device: Any
    batches: tuple[int, ...]
    is_forced: bool = False

    def play(self, episodes: int, agent: str = "aupo", one_graph: bool = False) -> Evaluation:
        domain = make("sysadmin", machines=MACHINES, horizon=HORIZON)
        actor = PlanningActor(domain, make_settings(agent, iterations=ITERATIONS))
        with forcing_accelerator_form() if self.is_forced else contextlib.nullcontext():
            evaluator = Evaluator(domain, episodes, devices=[self.device], one_graph=one_graph)
            evaluator.play(actor, range(episodes), seed=0)  # the first run also loads kernels
            return evaluator.play(actor, range(episodes), seed=0)


def findings() -> Iterator[Comparison | Timing]:
    """Each as soon as it is known. Without an accelerator, the CPU runs its form in its place."""
    cpu, first = _Side("cpu", jax.devices("cpu")[0], _CPU_BATCHES), jax.local_devices()[0]
    other = _Side(first.device_kind, first, _ACCELERATOR_BATCHES)
    if first.platform == "cpu":
        other = _Side("cpu, accelerator form", first, _CPU_BATCHES, is_forced=True)
    random, best = exact_returns()
    reference = None
    for side in (cpu, other):
        result = side.play(_RANDOM_EPISODES, "random")
        yield _compared(
            f"{side.name}: random play, against the exact value", result.returns, random
        )
        for episodes in side.batches:
            result = side.play(episodes)
            yield Timing(side.name, episodes, False, result.decisions / result.run_seconds)
        below = _compared(f"{side.name}: planned play, up to the optimum", result.returns, best)
        yield below._replace(agrees=below.agrees or random < below.found < best)
        if reference is not None:
            yield _beside(f"{side.name}: planned play, against the CPU's", result, reference)
        reference = reference or result
    if first.platform == "gpu" and reference is not None:
        yield from _as_one_graph(other, reference)


def _as_one_graph(side: _Side, reference: Evaluation) -> Iterator[Comparison | Timing]:
    for episodes in side.batches:
        try:
            result = side.play(episodes, one_graph=True)
        except jax.errors.JaxRuntimeError as error:
            yield Timing(side.name, episodes, True, None, str(error).partition("\n")[0][:200])
            return
        yield Timing(side.name, episodes, True, result.decisions / result.run_seconds)
    yield _beside(f"{side.name}: one graph, against the CPU's", result, reference)


def _compared(name: str, returns: np.ndarray, expected: float) -> Comparison:
    margin = _TOLERANCE * returns.std() / np.sqrt(len(returns))
    return Comparison(
        name, float(returns.mean()), expected, bool(abs(returns.mean() - expected) <= margin)
    )


def _beside(name: str, result: Evaluation, reference: Evaluation) -> Comparison:
    """On the same episodes, which differ only where rounding breaks a near tie the other way."""
    own, other = (
        each.returns[: min(result.episodes, reference.episodes)] for each in (result, reference)
    )
    return Comparison(
        name, float(own.mean()), float(other.mean()), _compared(name, own - other, 0).agrees
    )


def exact_returns() -> tuple[float, float]:
    """Of random play and of the best, by dynamic programming over the star's states."""
    running = np.arange(2**MACHINES)[:, None] >> np.arange(MACHINES) & 1
    support = np.tile((1 + running[:, :1]) / 2, MACHINES)
    support[:, 0] = (1 + running[:, 1:].sum(axis=1)) / MACHINES
    chances = np.where(running, 0.45 + 0.5 * support, 0.05)
    moves = np.where(running[None], chances[:, None], 1 - chances[:, None]).prod(axis=2)
    rebooted = np.arange(2**MACHINES)[:, None] | np.append(1 << np.arange(MACHINES), 0)
    rewards = running.sum(axis=1, keepdims=True) - 0.75 * (np.arange(MACHINES + 1) < MACHINES)
    random = best = np.zeros(2**MACHINES)
    for _ in range(HORIZON):
        random = (rewards + moves @ random[rebooted]).mean(axis=1)
        best = (rewards + moves @ best[rebooted]).max(axis=1)
    return float(random[-1]), float(best[-1])
