"""The values that int actions can take, from whatever constraints bound them.

Each method is sound. The next is tried only for the fluents that are still unbounded.
"""

import itertools
from typing import Any

import numpy as np

from jaxupo.errors import JaxupoError
from jaxupo.rddl.analysis import linear
from jaxupo.rddl.analysis.bounds import Interval
from jaxupo.rddl.analysis.columns import Columns, Known, any_value
from jaxupo.rddl.ground import fluents
from jaxupo.rddl.ground.problem import Problem
from jaxupo.rddl.ground.terms import Term

_FAR = 2.0**31  # a bound past this is none
_PROBED_AT_ONCE = 1 << 20  # entries of the rows


class InfinitelyMany(JaxupoError):
    """The actions need a space, and not a list."""


def action_ranges(problem: Problem, columns: Columns, tight: bool) -> Interval:
    """Whole bounds float[V] on each column of a legal action.

    Args:
        tight: Whether to use every method on every column. If not, all groundings of a fluent
            share one range, and plain bounds such as `u <= 3` are not narrowed any further.
    """
    bounds, rules, known = columns.type_range, problem.preconditions, any_value(problem)
    if np.isfinite(bounds).all():
        return bounds
    is_int = np.isinf(bounds.high)
    plain = linear.inequalities(rules, columns, columns.bounder(*_rows(bounds), known)).boxes()
    bounds = Interval(*np.where(is_int, plain, bounds))
    wanted = np.array([is_int, is_int]) if tight else ~np.isfinite(_shared(columns, bounds))
    if wanted.any():
        known |= _state_ranges(problem)
        alone = problem.model.max_allowed_actions == 1
        narrow = _probed(rules, columns, bounds, known, wanted, alone)
        narrow = _optimised(rules, columns, narrow, known)
        bounds = Interval(*np.where(wanted, narrow, bounds))
    for column in np.flatnonzero(~((bounds.low >= -_FAR) & (bounds.high < _FAR)))[:1]:
        raise InfinitelyMany(f"The int action {columns.owners[column]} has no constant bounds.")
    return bounds if tight else _shared(columns, bounds)


def _rows(bounds: Interval) -> tuple[np.ndarray, np.ndarray]:
    return bounds.low[None], bounds.high[None]


def _shared(columns: Columns, bounds: Interval) -> Interval:
    low, high = np.array(bounds)
    for span in columns.spans.values():
        low[span], high[span] = low[span].min(initial=np.inf), high[span].max(initial=-np.inf)
    return Interval(low, high)


def _state_ranges(problem: Problem) -> Known:
    """What the invariants allow. Play goes on only where they hold, or from the initial state."""
    columns = Columns.of(problem, problem.model.state_fluents)
    bounds = columns.type_range
    if problem.invariants:
        bounds = _probed(problem.invariants, columns, bounds, {}, np.isinf(bounds), False)
    is_real = np.array([fluents.kind(problem.model, name) == "real" for name in columns.owners])
    low, high = bounds.low - is_real, bounds.high + is_real  # only whole values were ruled out
    return columns.as_known(Interval(np.fmin(low, columns.default), np.fmax(high, columns.default)))


def _probed(
    rules: list[Term], columns: Columns, bounds: Interval, known: Known, wanted: Any, alone: bool
) -> Interval:
    """`bounds`, narrowed on the `wanted` sides (bool[2, V]) to what the rules may allow.

    Args:
        alone: Whether only one column may differ from its default.
    """
    ends = np.array(bounds)

    def may_reach(side: int, probed: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether each probed column may be at its value, or beyond it on this side."""
        sign, own = 2 * side - 1, np.arange(len(columns)) == probed[:, None]
        is_alone = alone & (sign * values > sign * columns.default[probed])
        rows = np.where(is_alone[:, None] & ~own, columns.default, ends[:, None])
        rows[1 - side] = np.where(own, values[:, None], rows[1 - side])
        bounder = columns.bounder(rows[0], rows[1], known)
        verdicts = (np.broadcast_to(bounder.truth(rule).high[:, 0], len(own)) for rule in rules)
        return np.all([np.ones(len(own)), *verdicts], axis=0)

    def narrow(side: int, probed: np.ndarray) -> None:
        sign = 2 * side - 1
        outer = np.minimum(sign * ends[side, probed] + 1, _FAR)
        is_bounded = np.isfinite(ends[side, probed]) | ~may_reach(side, probed, sign * outer)
        probed, outer = probed[is_bounded], outer[is_bounded]
        inner = np.maximum(sign * ends[1 - side, probed], -_FAR)
        while (outer - inner > 1).any():
            middle = (inner + outer) // 2
            reached = may_reach(side, probed, sign * middle) | (middle == inner)
            inner, outer = np.where(reached, middle, inner), np.where(reached, outer, middle)
        ends[side, probed] = sign * inner

    unbounded, block = np.inf, max(_PROBED_AT_ONCE // max(len(columns), 1), 1)
    while np.isinf(ends).sum() < unbounded:  # one bound may give another
        unbounded = np.isinf(ends).sum()
        for side, start in itertools.product((0, 1), range(0, len(columns), block)):
            if (probed := start + np.flatnonzero(wanted[side, start : start + block])).size:
                narrow(side, probed)
    return Interval(*ends)


def _optimised(rules: list[Term], columns: Columns, bounds: Interval, known: Known) -> Interval:
    """For columns that only several linear constraints together bound, as in a diamond."""
    ends = np.array(bounds)
    system = linear.inequalities(rules, columns, columns.bounder(*_rows(bounds), known))
    for side, column in np.argwhere(np.isinf(ends)):
        ends[side, column] = (2 * side - 1) * system.extreme(column, 2 * side - 1, Interval(*ends))
        if np.isinf(ends[side, column]):
            break
    return Interval(*ends)
