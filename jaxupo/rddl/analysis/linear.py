"""The linear inequalities that constraints imply, and the bounds that follow from them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxupo.rddl.analysis.bounds import Bounder, Interval
from jaxupo.rddl.analysis.columns import Columns
from jaxupo.rddl.ground import operators
from jaxupo.rddl.ground.terms import Term

_SLACK = 1e-7  # on a computed bound, before it is rounded to a whole number


class Inequalities(NamedTuple):
    """`weights @ x <= limits` for R rows and V columns.

    Attributes:
        weights: A sparse float[R, V].
        is_plain: bool[R], true where the rest of the comparison is a constant.
    """

    weights: Any
    limits: np.ndarray
    is_strict: np.ndarray
    is_plain: np.ndarray

    def boxes(self) -> Interval:
        """float[V], from the rows that compare one whole-numbered column with a constant."""
        alone = self.is_plain & (np.diff(self.weights.indptr) == 1)
        rows = self.weights[alone]
        edge = self.limits[alone] / np.abs(rows.data)
        edge = np.where(self.is_strict[alone], np.ceil(edge) - 1, np.floor(edge + _SLACK))
        ends = np.full((2, rows.shape[1]), np.inf)
        np.minimum.at(ends, ((rows.data > 0).astype(int), rows.indices), edge)
        return Interval(-ends[0], ends[1])

    def extreme(self, column: int, side: int, within: Interval) -> float:
        """The greatest whole value of `side` (1 or −1) times a column, by linear programming."""
        from scipy.optimize import linprog

        cost = -side * (np.arange(len(within.low)) == column)
        finite = np.isfinite(self.limits)
        result = linprog(
            cost, self.weights[finite], self.limits[finite], bounds=np.stack(within, 1)
        )
        return np.floor(_SLACK - result.fun) if result.success else np.inf


def inequalities(rules: list[Term], columns: Columns, bounder: Bounder) -> Inequalities:
    """What all `rules` together imply. `bounder` bounds the parts that are not linear."""
    from scipy import sparse

    nothing = sparse.csr_array((0, len(columns))), np.zeros(0), *np.zeros((2, 0), bool)
    found: list[tuple[Any, ...]] = [nothing]
    for term, rows in (
        each for rule in rules for each in _comparisons(rule, np.arange(1), bounder)
    ):
        left, right = (_linear(arg, columns, bounder) for arg in term.args)
        for side in operators.SIDES[term.op]:
            small, large = (left, right)[::side]
            limits = large.rest.high - small.rest.low
            is_plain = limits == large.rest.low - small.rest.high
            weights = (small.weights - large.weights)[rows]
            found.append(
                (weights, limits[rows], np.full(len(rows), "=" not in term.op), is_plain[rows])
            )
    weights, *others = zip(*found, strict=True)
    stacked = sparse.vstack(weights, format="csr")
    stacked.eliminate_zeros()
    return Inequalities(stacked, *map(np.concatenate, others))


def _comparisons(
    term: Term, rows: np.ndarray, bounder: Bounder
) -> Iterator[tuple[Term, np.ndarray]]:
    """The comparisons, each with its entries, that must hold for `term` to hold at `rows`."""
    if term.op in operators.SIDES:
        yield term, rows
    elif term.op in ("take", "forall"):
        inner = term.data[rows]
        yield from _comparisons(term.args[0], np.unique(inner[inner >= 0]), bounder)
    elif term.op == "^":
        for arg in term.args:
            yield from _comparisons(arg, rows, bounder)
    elif term.op == "|":
        for arg, other in (term.args, term.args[::-1]):
            yield from _comparisons(arg, rows[bounder.truth(other).high[0, rows] == 0], bounder)


class _Linear(NamedTuple):
    """A term as `weights @ x`, with sparse weights [n, V], plus a rest within bounds [n]."""

    weights: Any
    rest: Interval

    def mixed(self, matrix: Any) -> "_Linear":
        """`matrix @ self`, for a sparse matrix."""
        up, down = matrix.maximum(0), matrix.minimum(0)
        for part in (up, down):
            part.eliminate_zeros()
        low, high = self.rest
        return _Linear(
            matrix @ self.weights, Interval(up @ low + down @ high, up @ high + down @ low)
        )


def _linear(term: Term, columns: Columns, bounder: Bounder) -> _Linear:
    from scipy import sparse

    def scaled(arg: Term, factor: Any) -> _Linear:
        factors = sparse.diags_array(np.broadcast_to(factor, term.size).astype(float), format="csr")
        return _linear(arg, columns, bounder).mixed(factors)

    op, args = term.op, term.args
    if op == "read" and term.data[0] in columns.kept:
        name, indices = term.data
        if np.isin(indices, columns.kept[name]).all():
            slots = columns.spans[name].start + columns.places(name, indices)[:, None]
            return _Linear(adding(slots, len(columns)), Interval(*np.zeros((2, term.size))))
    if op in ("take", "sum"):
        matrix = adding(term.data.reshape(term.size, -1 if term.data.size else 0), args[0].size)
        return _linear(args[0], columns, bounder).mixed(matrix)
    if op in ("+", "-"):
        a, b = _linear(args[0], columns, bounder), scaled(args[1], 1 if op == "+" else -1)
        return _Linear(a.weights + b.weights, Interval(*map(np.add, a.rest, b.rest)))
    if op == "neg":
        return scaled(args[0], -1)
    if op == "/" and args[1].op == "const" and args[1].data.all():
        return scaled(args[0], 1 / args[1].data)
    for factor, other in (args, args[::-1]) if op == "*" else ():
        if factor.op == "const" and factor.is_finite:
            return scaled(other, factor.data)
    rest = Interval(*(end[0] for end in bounder.bounds(term)))
    return _Linear(sparse.csr_array((term.size, len(columns))), rest)


def adding(slots: np.ndarray, width: int) -> Any:
    """A sparse matrix whose row i adds up the entries that `slots[i]` names. −1 names none."""
    from scipy import sparse

    slots = slots[:, None] if slots.ndim == 1 else slots
    rows, places = np.nonzero(slots >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, slots[rows, places])), (len(slots), width))
