"""Actions that cannot be listed, as a Box for each action fluent and a test for the rest."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions import vectors
from jaxupo.adapters._shared import compiled
from jaxupo.errors import JaxupoError
from jaxupo.problem.domain import State
from jaxupo.problem.factored import MultiDiscrete
from jaxupo.problem.noise import Noise
from jaxupo.problem.spaces import Action, Box
from jaxupo.rddl.analysis import margins
from jaxupo.rddl.analysis.bounds import Interval
from jaxupo.rddl.analysis.columns import Columns, any_value
from jaxupo.rddl.analysis.limits import Clause, Finder, Limit, is_never
from jaxupo.rddl.ground import fluents, terms, values
from jaxupo.rddl.ground.computing import UNUSED_KEY, Computer, take
from jaxupo.rddl.ground.problem import Problem
from jaxupo.rddl.ground.terms import Term, apply, constant
from jaxupo.rddl.ground.values import Value

_PASSES = 3  # since one fluent's bound can give another's


class ActionSpace:
    """A problem's actions, each a dict with an array for each action fluent.

    Attributes:
        space: A part for each action fluent.
        is_legal: The test of what the space does not settle, or None if it settles everything.
    """

    def __init__(self, problem: Problem, columns: Columns) -> None:
        self.model, self._problem, self.columns = problem.model, problem, columns
        self.space: dict[str, Any] = {}
        self.is_legal: Callable[[State, Action], Any] | None = None
        self._rules: list[Term] = []
        self._defaults = {name: problem.initial[name].ravel() for name in self.model.action_fluents}

    def flat_values(self, action: Action) -> dict[str, Any]:
        """Each action fluent's flat array."""
        vectors.to_vector(self.space, action)  # which checks its keys and shapes
        return {name: fluents.as_array(self.model, name, action[name]).ravel() for name in action}

    def example(self) -> Action:
        return {name: np.zeros(box.shape, box.dtype) for name, box in self.space.items()}

    def assignments(self, action: Action) -> dict[str, Any]:
        """The ground fluents that differ from their defaults, as pyRDDLGym's `step` takes them."""
        names = self.model.variable_groundings
        return {names[name][index]: value for name, index, value in self._changed(action)}

    def show(self, action: Action) -> str:
        """The fluents that differ from their defaults, or `noop`."""
        texts = (fluents.assignment(self.model, *change) for change in self._changed(action))
        return " + ".join(texts) or "noop"

    def _changed(self, action: Action) -> Iterable[tuple[str, int, Any]]:
        for name, default in self._defaults.items():
            given = np.asarray(action[name], self.space[name].dtype).ravel()
            for index in np.flatnonzero(given != default):
                yield name, int(index), given[index].item()

    def _few_changes(self) -> list[Term]:
        """max-nondef-actions, which counts every kind of action fluent, unless it always holds."""
        if self.model.max_allowed_actions >= len(self.columns):
            return []
        left = constant([self.model.max_allowed_actions])
        for name, default in self._defaults.items():
            indices, kind = np.arange(default.size), fluents.kind(self.model, name)
            changed = apply(
                "~=", Term("read", kind, default.size, (), (name, indices)), constant(default)
            )
            left = apply("-", left, terms.aggregate("sum", changed, indices[None]))
        return [apply(">=", left, constant([0]))]

    def _computer(self, state: State, given: dict[str, Any]) -> Computer:
        known = fluents.state_values(self.model, state)
        known |= {name: Value(array) for name, array in given.items()}
        return Computer(lambda name, indices: take(known[name], indices), Noise(UNUSED_KEY))

    def _is_legal(self, state: State, action: Action) -> jax.Array:
        computer = self._computer(state, self.flat_values(action))
        flags = (computer.may_hold(rule).all() for rule in self._rules)
        return functools.reduce(jnp.logical_and, flags)


class BoxActions(ActionSpace):
    """A Box for each action fluent, but a MultiDiscrete for an enumerated one."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, Columns.of(problem, problem.model.action_fluents))
        self._box = Interval(*np.array(self.columns.type_range))
        self._allows_default = np.ones(len(self.columns), bool)
        finder = self._finder()
        clauses = [clause for rule in problem.preconditions for clause in finder.clauses(rule)]
        for _ in range(_PASSES):
            self._narrow(clauses)
        self._defaults = {name: self._default(name) for name in self.model.action_fluents}
        varying, self._rules = self._remainder(clauses)
        self.space = {name: self._as_part(name, varying) for name in self.model.action_fluents}
        self.is_legal = compiled(self._is_legal) if self._rules else None

    def _finder(self) -> Finder:
        ends = (end[None].copy() for end in self._box)
        bounder = self.columns.bounder(next(ends), next(ends), any_value(self._problem))
        return Finder(self.model.action_fluents, bounder)

    def _narrow(self, clauses: list[Clause]) -> None:
        """Narrows the constant box to the limits that hold in every state."""
        finder, (low, high) = self._finder(), self._box
        for limit in (each for clause in clauses for each in finder.limits(clause)):
            if limit is not None and limit.is_constant:
                name, indices = limit.term.data
                at, side = self.columns.spans[name].start + indices[limit.rows], limit.side
                end, tighter = (high, np.fmin) if side > 0 else (low, np.fmax)
                tighter.at(end, at, _constant_edge(limit))
                excess = side * (self.columns.default[at] - limit.edge.data.astype(float))
                self._allows_default[at[excess >= 0 if limit.is_strict else excess > 0]] = False
        for at in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
            name = self.columns.ground_name(at)
            raise JaxupoError(
                f"No action satisfies the constraints: {name} must be at least {low[at]:.9g} and "
                f"at most {high[at]:.9g}. Check action-preconditions and state-action-constraints."
            )

    def _default(self, name: str) -> np.ndarray:
        """The value that stands for the default, which may lie on a bound that was rounded."""
        at = self.columns.spans[name]
        default, (low, high) = self.columns.default[at], self._box
        inside = np.where(self._allows_default[at], np.clip(default, low[at], high[at]), default)
        return inside.astype(values.dtype(fluents.kind(self.model, name)))

    def _remainder(self, clauses: list[Clause]) -> tuple[list[Limit], list[Term]]:
        """What the constant box leaves open: limits that vary with the state, and other rules."""
        finder, varying, rules = self._finder(), [], []
        for clause in map(finder.unsettled, clauses):
            if clause.rows.size:
                found = finder.limits(clause)
                own = [each for each in found if each is not None and not each.is_constant]
                varying += own
                if not own or len(own) < len(found) or not all(x.is_sufficient for x in own):
                    rules.append(margins.cautious(clause.as_term(), self._defaults))
        return varying, rules + self._few_changes()

    def _as_part(self, name: str, varying: list[Limit]) -> Box | MultiDiscrete:
        box, objects = self._as_box(name, varying), self.model.type_to_objects
        if (declared := self.model.variable_ranges[name]) not in objects:
            return box
        count = len(objects[declared])
        each = np.arange(count, dtype=np.float32).reshape(*[1] * len(box.shape), count)

        def mask(state: State) -> Any:
            low, high = box.limits(state)
            return (low[..., None] <= each) & (each <= high[..., None])

        own = mask if callable(box.low) or callable(box.high) else mask(None)
        return MultiDiscrete(np.full(box.shape, count), box.dtype, mask=own, default=box.default)

    def _as_box(self, name: str, varying: list[Limit]) -> Box:
        shape, at = fluents.shape(self.model, name), self.columns.spans[name]
        fixed = Interval(*(end[at] for end in self._box))
        limits = [limit for limit in varying if limit.term.data[0] == name]
        ends = compiled(lambda state: _ends(self._computer(state, {}), limits, fixed))

        def bound(place: int, side: int) -> Any:
            if any(limit.side == side for limit in limits):
                return lambda state: ends(state)[place].reshape(shape)
            return fixed[place].reshape(shape)

        dtype = values.dtype(fluents.kind(self.model, name))
        default = self._defaults[name].reshape(shape)
        return Box(bound(0, -1), bound(1, 1), shape, dtype, default=default)


def _constant_edge(limit: Limit) -> np.ndarray:
    return margins.inward(limit.edge.data, limit.side, limit.is_strict, limit.term.kind != "real")


def _ends(computer: Computer, limits: list[Limit], fixed: Interval) -> tuple[Any, Any]:
    """One fluent's flat bounds in a state. A margin never closes a range that was open."""
    (low, safe_low), (high, safe_high) = (
        _tightest(computer, [limit for limit in limits if limit.side == side], side, end)
        for side, end in zip((-1, 1), fixed, strict=True)
    )
    if any(limit.side > 0 for limit in limits):
        high = jnp.maximum(safe_high, jnp.minimum(high, low))
    return jnp.minimum(safe_low, jnp.maximum(low, high)), high


def _tightest(computer: Computer, limits: list[Limit], side: int, fixed: np.ndarray) -> list[Any]:
    """The bounds on one side, as computed and with their margins."""
    count, start = len(fixed), jnp.asarray(fixed, float)
    if not limits:
        return [start, start]
    owners = np.concatenate([np.arange(count), *(x.term.data[1][x.rows] for x in limits)])
    groups = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
    width = max(map(len, groups))
    slots = np.concatenate([np.resize(group, width) for group in groups])
    tightest = jnp.min if side > 0 else jnp.max
    return [
        tightest(take(Value(jnp.concatenate([start, *edges])), slots).data.reshape(count, -1), 1)
        for edges in zip(*(_edges(computer, limit) for limit in limits), strict=True)
    ]


def _edges(computer: Computer, limit: Limit) -> list[jax.Array]:
    """The last value that meets a limit, as computed and with its margin."""
    if limit.edge.op == "const":
        edges = [jnp.asarray(_constant_edge(limit), float)] * 2
    else:
        edge = safe = limit.side * computer.compute(limit.edge).real()
        if (margin := margins.margin(limit.edge)) is not None:
            safe = jnp.where(jnp.isinf(edge), edge, edge - computer.compute(margin).real())
        elif limit.term.kind == "real" and limit.edge.kind == "real":
            safe = _below(edge, by_tiny=False)  # a quotient of whole numbers is still rounded
        edges = [limit.side * _last(each, limit) for each in (edge, safe)]
    if is_never(limit.unless):
        return edges
    unless = computer.compute(limit.unless).as_kind("bool").data
    return [jnp.where(unless, limit.side * np.inf, edge) for edge in edges]


def _last(edge: jax.Array, limit: Limit) -> jax.Array:
    """The last value of the limit's fluent that meets an upper edge."""
    if limit.term.kind != "real":
        return jnp.ceil(edge) - 1 if limit.is_strict else jnp.floor(edge)
    return _below(edge, by_tiny=True) if limit.is_strict else edge


def _below(edge: jax.Array, by_tiny: bool) -> jax.Array:
    """The next float below, or the one after. 0 stays 0 unless `by_tiny`."""
    info = np.finfo(edge.dtype)
    lower = edge * (1 - jnp.sign(edge) * info.eps)
    return lower - info.tiny if by_tiny else lower
