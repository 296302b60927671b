"""Ground fluents side by side, so that one row holds a value, or a bound, for each."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxupo.rddl.analysis.bounds import Bounder, Interval
from jaxupo.rddl.ground import fluents
from jaxupo.rddl.ground.problem import Problem

Known = dict[str, Interval]  # for each fluent, ends of shape [1, its number of groundings]


class Columns:
    """V ground fluents. Those that are left out keep their initial value.

    Args:
        kept: For each fluent, the rising flat indices that get a column.
    """

    def __init__(self, problem: Problem, kept: dict[str, np.ndarray]) -> None:
        self._model, self._initial, self.kept = problem.model, problem.initial, kept
        self.owners = [name for name, indices in kept.items() for _ in indices]
        self.indices = np.concatenate([np.zeros(0, int), *kept.values()])
        starts = [np.ravel(problem.initial[name])[indices] for name, indices in kept.items()]
        self.default = np.concatenate([np.zeros(0, int), *starts])
        ends = np.cumsum([0, *map(len, kept.values())])
        self.spans = dict(zip(kept, map(slice, ends, ends[1:]), strict=True))
        ranges = np.array([fluents.value_range(problem.model, name) for name in self.owners], float)
        self.type_range = Interval(*ranges.reshape(-1, 2).T)

    @classmethod
    def of(cls, problem: Problem, names: Iterable[str]) -> "Columns":
        return cls(problem, {name: np.arange(problem.initial[name].size) for name in names})

    def __len__(self) -> int:
        return len(self.owners)

    def ground_name(self, column: int) -> str:
        return fluents.ground_name(self._model, self.owners[column], self.indices[column])

    def table(self, name: str, rows: np.ndarray) -> np.ndarray:
        """The fluent's part of rows [N, V]. If some of it is left out, its default follows."""
        part, initial = rows[:, self.spans[name]], self._initial[name]
        if part.shape[1] == initial.size:
            return part
        return np.pad(part, [(0, 0), (0, 1)], constant_values=initial.flat[0])

    def places(self, name: str, indices: np.ndarray) -> np.ndarray:
        """Where the fluent's flat `indices` lie in its `table`."""
        kept = self.kept[name]
        if len(kept) == self._initial[name].size:
            return indices
        return np.where(np.isin(indices, kept), np.searchsorted(kept, indices), len(kept))

    def bounder(self, low: np.ndarray, high: np.ndarray, known: Known, **options: Any) -> Bounder:
        """For values between the rows `low` and `high` (each [N, V]), and others as `known`."""

        def read(name: str, indices: np.ndarray) -> Interval:
            if name not in self.kept:
                return known[name].at(indices)
            places = self.places(name, indices)
            return Interval.of(*(self.table(name, end)[:, places] for end in (low, high)))

        return Bounder(read, **options)

    def as_known(self, bounds: Interval) -> Known:
        """From ends of shape [V], where no fluent is left out."""
        return {
            name: Interval(*(end[None, at] for end in bounds)) for name, at in self.spans.items()
        }


def any_value(problem: Problem) -> Known:
    """Every fluent, anywhere in its type's range."""
    model = problem.model

    def whole_range(name: str) -> Interval:
        shape = 1, math.prod(fluents.shape(model, name))
        return Interval.of(
            *(np.broadcast_to(float(end), shape) for end in fluents.value_range(model, name))
        )

    return {name: whole_range(name) for name in model.variable_ranges}
