"""Checking policies on episodes that they did not learn from, and keeping the best."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxupo.actors import Actor
from jaxupo.agents import make_settings
from jaxupo.errors import JaxupoError
from jaxupo.evaluation.evaluator import Evaluator
from jaxupo.evaluation.match import Match
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.evaluation.policy_actor import PolicyActor
from jaxupo.evaluation.scenarios import MAX_SEED
from jaxupo.evaluation.statistics import Mean
from jaxupo.learning.curve import Curve
from jaxupo.learning.policy import Policy
from jaxupo.learning.weights import Weights
from jaxupo.problem.domain import Domain

_STEPS, _PARTS = 2**15, 32  # The episodes hold so many steps at most, and one part of a budget.
_FEWEST, _MOST = 16, 512  # episodes
_APART = 0x9E3779B97F4A7C15  # from the user's seed, on whose episodes they will judge the policy


class _Check(NamedTuple):
    weights: Weights
    returns: np.ndarray
    steps: int
    seconds: float


class Validation:
    """Compiles when it is built, for a training of about so many `steps`."""

    def __init__(
        self,
        domain: Domain,
        like: Weights,
        steps: int,
        seed: int,
        devices: Sequence[Any],
        cache: bool,
    ) -> None:
        self._domain, self._seed = domain, (seed + _APART) & MAX_SEED
        self._episodes = min(max(min(_STEPS, steps // _PARTS) // domain.horizon, _FEWEST), _MOST)
        self.most_steps = 2 * self._episodes * domain.horizon  # of a check
        self._evaluator = Evaluator(domain, self._episodes, devices=devices, cache=cache)
        self._actor: Actor
        self._actor, arrays = PolicyActor.of(domain, Policy(domain, like))
        if domain.player is not None:
            self._actor = Match(domain, self._actor, PlanningActor(domain, make_settings("random")))
        self._evaluator.compile(self._actor, arrays)
        self._checks: list[_Check] = []
        self._fault: JaxupoError | None = None

    def check(self, weights: Weights, steps: int, seconds: float) -> int:
        """Plays the likeliest actions and drawn ones, keeps the better, and counts its steps."""
        checks, taken, weights = [], 0, jax.device_get(weights)  # of the types it was compiled for
        for temperature in (np.float32(1), np.float32(0)):
            own, episodes = weights._replace(temperature=temperature), range(self._episodes)
            try:
                result = self._evaluator.play(
                    self._actor, episodes, self._seed, jax.tree.leaves(own)
                )
            except JaxupoError as fault:  # such as a dead end, which a later policy may avoid
                self._fault = fault
                continue
            checks.append(_Check(own, result.returns, steps, seconds))
            taken += result.decisions
        self._checks += [checks[_chosen(checks)]] if checks else []
        return taken

    @property
    def best_return(self) -> float:
        checks = self._checks
        return float(checks[self._kept].returns.mean()) if checks else math.nan

    @property
    def _kept(self) -> int:
        """Random play soon stops telling a game's policies apart, so there it is the last."""
        return _chosen(self._checks) if self._domain.player is None else len(self._checks) - 1

    def best(self) -> Policy:
        if not (checks := self._checks):
            raise JaxupoError(f"No policy was learned that can play its episodes. {self._fault}")
        _, returns, steps, seconds = zip(*checks, strict=True)
        _, means, widths = zip(*map(Mean.of, returns), strict=True)
        columns = np.array(steps), np.array(seconds), np.array(means), np.array(widths)
        curve = Curve(*columns, self._episodes, self._kept)  # type: ignore[call-arg]
        return Policy(self._domain, checks[curve.chosen].weights, curve)


def _chosen(checks: list[_Check]) -> int:
    """The last that is within a standard error of the best, since the best is partly lucky."""
    returns = np.stack([check.returns for check in checks])
    losses = returns[returns.mean(axis=1).argmax()] - returns
    is_close = losses.mean(axis=1) <= losses.std(axis=1) / math.sqrt(returns.shape[1])
    return int(np.flatnonzero(is_close)[-1])
