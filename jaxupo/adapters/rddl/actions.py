"""Listing joint actions, pruned by the constraints while they are being built.

A joint action is a row of int32[V]: one value for each of the V ground action fluents.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxupo.adapters.rddl import fluents
from jaxupo.adapters.rddl.bounds import Interval, truth
from jaxupo.errors import JaxupoError
from jaxupo.problem.domain import MAX_ACTIONS

MAX_WORK = 200_000_000  # candidates examined, times V
_CHUNK = 2048  # candidates examined at once
_MAX_CASES = 16  # combinations of state values that are tried one by one
_SMALLER = "Choose a smaller instance, or lower max-nondef-actions."


def mentioned(constraint: Any) -> set[str]:
    """The names in a constraint, also those among a fluent's arguments."""
    if isinstance(constraint, str):
        return {constraint}
    if hasattr(constraint, "etype"):
        constraint = constraint.args
    parts = constraint if isinstance(constraint, tuple | list) else ()
    return set().union(*map(mentioned, parts))


class ActionSpace:
    """The ground action fluents of a compiled problem, and what its constraints say of them."""

    def __init__(self, compiler: Any) -> None:
        self.model = model = compiler.rddl
        self._initial = initial = compiler.init_values
        self.owners = [name for name in model.action_fluents for _ in np.ravel(initial[name])]
        self.default = np.array(
            [value for name in model.action_fluents for value in np.ravel(initial[name])], np.int32
        )
        ranges = {name: _action_range(compiler, name) for name in model.action_fluents}
        self.low = np.array([ranges[name][0] for name in self.owners], np.int32)
        self.high = np.array([ranges[name][1] for name in self.owners], np.int32)
        self._any_state = {name: self._known(name, initial[name]) for name in model.non_fluents}
        for name in model.state_fluents:
            self._any_state[name] = self._known(name, *fluents.value_range(model, name))

    def unflatten(self, rows: Any) -> dict[str, Any]:
        """Rows [N, V] as an array [N, *objects] for each action fluent."""
        arrays, start = {}, 0
        for name in self.model.action_fluents:
            shape = np.shape(self._initial[name])
            arrays[name] = rows[:, start : start + math.prod(shape)].reshape(len(rows), *shape)
            start += math.prod(shape)
        return arrays

    def names(self, rows: np.ndarray) -> list[str]:
        """Each row's fluents that differ from their defaults, or `noop`."""
        model = self.model
        ground = [
            text for name in model.action_fluents for text in fluents.ground_names(model, name)
        ]
        return [
            " + ".join(
                fluents.assignment(model, self.owners[column], ground[column], row[column])
                for column in np.flatnonzero(row != self.default)
            )
            or "noop"
            for row in rows
        ]

    def undecided(self, rows: np.ndarray) -> list[int]:
        """The constraints, by index, that are not known to hold for all rows in all states."""
        known = self._any_state | self._actions(rows, rows)
        constraints = enumerate(self.model.preconditions)
        return [
            index for index, rule in constraints if not truth(self.model, rule, known).low.all()
        ]

    def possible(self, low: np.ndarray, high: np.ndarray, case: dict | None = None) -> np.ndarray:
        """bool[N]: whether some action between the rows `low` and `high` may ever be legal."""
        alive = np.arange(len(low))
        for rule in self.model.preconditions:
            known = self._any_state | (case or {}) | self._actions(low[alive], high[alive])
            alive = alive[np.broadcast_to(truth(self.model, rule, known).high > 0, alive.shape)]
            if not alive.size:
                break
        return np.isin(np.arange(len(low)), alive)

    def cases(self) -> list[dict[str, Interval]]:
        """Every combination of a few scalar state fluents, such as the phase of a turn.

        Two actions that need different phases pass each constraint alone, but no case.
        """
        used = mentioned(self.model.preconditions)
        options: list[list[tuple[str, Interval]]] = []
        for name in self.model.state_fluents:
            count = fluents.value_range(self.model, name)[1] + 1
            is_scalar = not self.model.variable_params[name]
            if name in used and is_scalar and count * math.prod(map(len, options)) <= _MAX_CASES:
                options.append([(name, self._known(name, value)) for value in range(int(count))])
        return [dict(case) for case in itertools.product(*options)]

    def _known(self, name: str, *bounds: Any) -> Interval:
        shape = (1, *np.shape(self._initial[name]))
        return Interval.of(np.broadcast_to(bounds[0], shape), np.broadcast_to(bounds[-1], shape))

    def _actions(self, low: np.ndarray, high: np.ndarray) -> dict[str, Interval]:
        lows, highs = self.unflatten(low), self.unflatten(high)
        return {name: Interval.of(lows[name], highs[name]) for name in lows}


def _action_range(compiler: Any, name: str) -> tuple[int, int]:
    low, high = fluents.value_range(compiler.rddl, name)
    if compiler.rddl.variable_ranges[name] == "int":
        lows, highs = compiler.constraints.bounds[name]
        low, high = np.ceil(np.min(lows)), np.floor(np.max(highs))
    if not math.isfinite(high - low):
        raise JaxupoError(
            f"The int action {name} has no constant bounds, so its values cannot be listed. "
            f"Add action-preconditions such as `{name} >= 0; {name} <= 10;`."
        )
    if high - low >= MAX_ACTIONS:
        raise JaxupoError(
            f"The action {name} has {int(high - low + 1):,} values, and the limit is "
            f"{MAX_ACTIONS:,} joint actions. Narrow its bounds."
        )
    return int(low), int(high)


def joint_actions(space: ActionSpace) -> np.ndarray:
    """int32[A, V]: every joint action that may be legal in some state, the smallest first."""
    cases, found = space.cases(), []
    count = 0
    for rows in _candidates(space):
        found.append(rows[np.any([space.possible(rows, rows, case) for case in cases], axis=0)])
        count += len(found[-1])
        if count > MAX_ACTIONS:
            raise JaxupoError(
                f"The problem has more than {MAX_ACTIONS:,} joint actions, which is the limit. "
                + _SMALLER
            )
    if not count:
        raise JaxupoError(
            "No joint action satisfies the constraints. Check action-preconditions, "
            "state-action-constraints and max-nondef-actions."
        )
    return np.concatenate(found)


def _candidates(space: ActionSpace) -> Iterator[np.ndarray]:
    """Batches of rows with 0, 1, 2, ... changes from the default, made from left to right.

    A row is dropped, with all that would grow from it, if no choice of the columns right of its
    last change can satisfy the constraints.
    """
    rows, last = space.default[None], np.array([-1])
    yield rows
    changes, work = _changes(space), 0
    limit, columns = space.model.max_allowed_actions, np.arange(len(space.default))
    for size in range(1, limit + 1):
        kept = []
        for grown, column in _grow(rows, last, changes):
            work += grown.size
            _check_work(work)
            free = (columns > column[:, None]) & (size < limit)
            alive = space.possible(
                np.where(free, space.low, grown), np.where(free, space.high, grown)
            )
            if alive.any():
                kept.append((grown[alive], column[alive]))
                yield grown[alive]
        if not kept:
            return
        rows, last = map(np.concatenate, zip(*kept, strict=True))


def _check_work(work: int) -> None:
    if work > MAX_WORK:
        raise JaxupoError(
            f"Listing the joint actions takes more than {MAX_WORK:,} steps, which is the limit. "
            + _SMALLER
        )


def _changes(space: ActionSpace) -> np.ndarray:
    """int[C, 2]: each (column, value) off the default that some legal action may hold."""
    _check_work(int((space.high - space.low).sum(dtype=np.int64)) * len(space.default))
    pairs = [
        (column, value)
        for column, default in enumerate(space.default)
        for value in range(space.low[column], space.high[column] + 1)
        if value != default
    ]
    changes = np.array(pairs, np.int32).reshape(-1, 2)
    kept = [changes[:0]]
    for start in range(0, len(changes), _CHUNK):
        chunk = changes[start : start + _CHUNK]
        fixed, value = np.arange(len(space.default)) == chunk[:, :1], chunk[:, 1:]
        kept.append(
            chunk[
                space.possible(
                    np.where(fixed, value, space.low), np.where(fixed, value, space.high)
                )
            ]
        )
    return np.concatenate(kept)


def _grow(
    rows: np.ndarray, last: np.ndarray, changes: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of (rows [N, V], changed column [N]): each row with each change right of its last."""
    firsts = np.searchsorted(changes[:, 0], last, side="right")
    ends = np.cumsum(len(changes) - firsts)
    for start in range(0, ends[-1], _CHUNK):
        numbers = np.arange(start, min(start + _CHUNK, ends[-1]))
        parents = np.searchsorted(ends, numbers, side="right")
        column, value = changes[len(changes) - (ends[parents] - numbers)].T
        grown = rows[parents]
        grown[np.arange(len(grown)), column] = value
        yield grown, column
