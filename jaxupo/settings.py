"""The planner's options: one table that Python, the command line and sweep files all read."""

import dataclasses
import functools
import math
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Annotated, Any, TypedDict, get_origin, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.errors import JaxupoError, unknown_name
from jaxupo.problem import checks
from jaxupo.problem.domain import MAX_HORIZON, LeafValue, Prior, RolloutPolicy

MAX_DEPTH = 64
REMEMBERED_SEARCHES = 4  # whose nodes fit into a memory, unless a capacity is given


@dataclasses.dataclass(frozen=True)
class Option:
    """How one setting is checked and described.

    Attributes:
        kind: "whole", "number", "by depth" (a number or a list of them), "flag" or "choice".
        static: Whether it shapes the compiled program. If not, it may be traced.
    """

    default: Any
    kind: str
    help: str
    low: float = 0
    high: float = math.inf
    choices: tuple[str, ...] = ()
    static: bool = False

    def check(self, name: str, value: Any) -> Any:
        """`value` in its one canonical form, or an error."""
        if self.kind == "choice":
            return self._choice(name, value)
        if self.kind == "flag":
            return checks.flag(name, value)
        if self.kind == "whole" and (self.static or not checks.is_traced(value)):
            return checks.whole_number(name, value, self.low, self.high)
        if self.kind == "by depth" and _is_list(value):
            if not 1 <= len(value) <= MAX_DEPTH + 1:
                raise JaxupoError(f"{name} takes from 1 to {MAX_DEPTH + 1} values.")
            values = tuple(checks.number(name, item, self.low, self.high) for item in value)
            return values if len(values) > 1 else values[0]
        return checks.number(name, value, self.low, self.high)

    def _choice(self, name: str, value: Any) -> Any:
        if not self.static and isinstance(value, bool | np.bool_ | jax.Array):
            second = checks.flag(name, value)  # a boolean picks between two choices
            return second if checks.is_traced(second) else self.choices[second]
        return checks.choice(name, value, self.choices)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


_Static = functools.partial(Option, static=True)

# What a caller may pass. An array is a scalar, or for an option by depth also a vector.
Whole = int | np.integer | np.ndarray | jax.Array
Number = float | np.floating | Whole
ByDepth = Number | Sequence[Number]
Flag = bool | np.bool_ | np.ndarray | jax.Array


class RuleOptions(TypedDict, total=False):
    """The options of the AUPO rule."""

    confidence: Annotated[
        ByDepth,
        Option(0.9, "by depth", "q, the level of the intervals, or one for each depth.", high=1),
    ]
    std_confidence: Annotated[
        ByDepth | None,
        Option(None, "by depth", "The level of the std intervals, if it is not q.", high=1),
    ]
    std_filter: Annotated[
        Flag, Option(True, "flag", "Compare standard deviations as well as means.")
    ]
    return_filter: Annotated[
        Flag, Option(True, "flag", "Compare the return as well as the rewards.")
    ]
    min_samples: Annotated[
        Whole,
        Option(0, "whole", "Visits below which an interval is the whole line.", high=2**31 - 1),
    ]
    std_interval: Annotated[
        str,
        _Static(
            "chi-squared",
            "choice",
            "How the std interval is built.",
            choices=("chi-squared", "kurtosis"),
        ),
    ]
    grouping: Annotated[
        str,
        _Static(
            "intervals",
            "choice",
            "Part actions by intervals, by the Kolmogorov-Smirnov statistic or by the earth "
            "mover's distance.",
            choices=("intervals", "ks", "emd"),
        ),
    ]
    threshold: Annotated[
        Number | None,
        Option(None, "number", "The distance past which ks or emd parts two actions."),
    ]
    elimination: Annotated[
        Number | None,
        Option(
            None,
            "number",
            "At a uniform root, drop actions whose return interval at this level lies below "
            "another's.",
            high=1,
        ),
    ]


class PlannerOptions(RuleOptions, total=False):
    """All options but `iterations`, which `planner` takes by position."""

    agent: str
    trees: Annotated[Whole, _Static(1, "whole", "Independent trees, decided on together.", low=1)]
    exploration: Annotated[
        ByDepth, Option(2.0, "by depth", "C, the exploration constant, or one for each depth.")
    ]
    root: Annotated[
        str | Flag,
        Option("ucb", "choice", "How the root picks actions.", choices=("ucb", "uniform")),
    ]
    depth: Annotated[
        Whole,
        _Static(4, "whole", "D, the number of depths whose rewards are compared.", high=MAX_DEPTH),
    ]
    group_probability: Annotated[
        Number, Option(0.5, "number", "p, the chance that a pair is grouped.", high=1)
    ]
    pairing: Annotated[
        Flag, _Static(False, "flag", "Give the k-th visit of every root action the same scenario.")
    ]
    transpositions: Annotated[
        Flag, _Static(False, "flag", "Let equal states at equal depth share a node.")
    ]
    lookahead: Annotated[
        Whole | None,
        _Static(
            None, "whole", "Steps to look ahead, if not the domain's own.", low=1, high=MAX_HORIZON
        ),
    ]
    rollout_length: Annotated[
        Whole | None,
        _Static(None, "whole", "Cut each rollout after this many steps.", high=MAX_HORIZON),
    ]
    seconds: Annotated[
        Number | None,
        _Static(
            None,
            "number",
            "Search for this wall time, in place of iterations.",
            low=1e-4,
            high=1000,
        ),
    ]
    memory: Annotated[
        Flag | None,
        _Static(
            None, "flag", "Carry what a search learns on to the next. On for graph and mpc alone."
        ),
    ]
    capacity: Annotated[
        Whole | None,
        _Static(
            None,
            "whole",
            "The most nodes in a tree, or outcomes in a graph. Iterations may then be traced.",
            low=1,
        ),
    ]


class Options(PlannerOptions, total=False):
    """All options."""

    iterations: Annotated[
        Whole, Option(100, "whole", "Simulated trajectories in each tree.", low=1)
    ]


class AgentArguments(Options, total=False):
    """All that `planner` takes beside the domain."""

    rollout_policy: RolloutPolicy | None
    leaf_value: LeafValue | None
    prior: Prior | None
    root_noise: Number | None
    return_tree: Flag


def _declared(table: type) -> dict[str, Option]:
    hints = get_type_hints(table, include_extras=True).items()
    return {name: hint.__metadata__[0] for name, hint in hints if get_origin(hint) is Annotated}


# Help, reports and stored results list these first, and then the others as they are declared.
_LISTED_FIRST = """
    iterations trees exploration root confidence depth std_filter return_filter min_samples
    std_confidence std_interval grouping threshold group_probability elimination
"""
_DECLARED = _declared(Options)
OPTIONS = {name: _DECLARED[name] for name in _LISTED_FIRST.split()} | _DECLARED
RULE_OPTIONS = tuple(_declared(RuleOptions))

_Fields: Any = dataclasses.make_dataclass(
    "_Fields",
    [("agent", str, "aupo"), *((name, Any, option.default) for name, option in OPTIONS.items())],
    frozen=True,
)


class Settings(_Fields):
    """Checked options, a field for each. Build them with `jaxupo.agents.make_settings`."""

    def replace(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    def as_arrays(self) -> "Settings":
        """A pytree whose leaves are the options that may be traced, as arrays.

        An option by depth becomes float32[E], and a choice a boolean: true for its second value.
        Iterations that shape the program become the capacity, and None.
        """
        values = {name: getattr(self, name) for name in _TRACEABLE if name != "iterations"}
        arrays = {name: _as_array(OPTIONS[name], v) for name, v in values.items() if v is not None}
        return dataclasses.replace(self, **arrays, **self._budget())

    def _budget(self) -> dict[str, Any]:
        if self.seconds is not None:
            return {"iterations": None}
        if self.iterations is None or not (self.capacity or self.memory):
            return {"iterations": None, "capacity": self.capacity or self.iterations}
        return {
            "iterations": _as_array(OPTIONS["iterations"], self.iterations),
            "capacity": self.capacity or REMEMBERED_SEARCHES * self.iterations,
        }

    def program_key(self) -> Hashable:
        """Equal for settings that share one compiled program."""
        leaves, structure = jax.tree.flatten(self.as_arrays())
        return structure, *(leaf.shape for leaf in leaves)


_TRACEABLE = [name for name, option in OPTIONS.items() if not option.static]
jax.tree_util.register_dataclass(
    Settings,
    _TRACEABLE,
    ["agent", *(name for name in OPTIONS if name not in _TRACEABLE)],
)


def checked_settings(options: Mapping[str, Any], read: Container[str] = OPTIONS) -> Settings:
    """Check the options. Those that are not `read` are checked, then left at their defaults."""
    for name in options:
        if name not in OPTIONS:
            raise unknown_name("option", name, ["agent", *OPTIONS])
    checked = {
        name: OPTIONS[name].check(name, value)
        for name, value in options.items()
        if value is not None or OPTIONS[name].default is not None
    }
    settings = Settings(**{name: value for name, value in checked.items() if name in read})
    if settings.seconds is not None:
        settings = settings.replace(iterations=Settings.iterations)
    _check_budget(settings)
    _check_together(settings)
    return settings


def _check_budget(settings: Settings) -> None:
    iterations, capacity = settings.iterations, settings.capacity
    if checks.is_traced(iterations):
        if capacity is None or not jnp.issubdtype(iterations.dtype, jnp.integer):
            raise JaxupoError(
                "iterations shapes the compiled program, so pass a Python int, or a traced int "
                "together with capacity=, the most that it can be."
            )
    elif settings.seconds is None and capacity is not None and iterations > capacity:
        raise JaxupoError(f"capacity is {capacity:,}. Raise it to the {iterations:,} iterations.")


def _check_together(settings: Settings) -> None:
    if (settings.grouping == "intervals") != (settings.threshold is None):
        raise JaxupoError("Grouping by 'ks' or 'emd' and a threshold go together: give both.")
    if (
        settings.elimination is not None
        and isinstance(settings.root, str)
        and settings.root == "ucb"
    ):
        raise JaxupoError("Elimination works at a uniform root: set root to 'uniform' as well.")
    for name in ("confidence", "std_confidence"):
        levels = getattr(settings, name)
        if isinstance(levels, tuple) and len(levels) > settings.depth + 1:
            raise JaxupoError(
                f"{name} has {len(levels)} levels for {settings.depth} depths and the return. "
                "Give fewer levels, or raise depth."
            )


def _as_array(option: Option, value: Any) -> Any:
    if isinstance(value, str):
        value = value == option.choices[1]
    dtype = {"flag": np.bool_, "choice": np.bool_, "whole": np.int32}.get(option.kind, np.float32)
    traced = any(map(checks.is_traced, jax.tree.leaves(value)))
    with np.errstate(over="ignore"):  # a huge C may become infinite in float32
        array: Any = jnp.asarray(value, dtype) if traced else np.asarray(value, dtype)
    return array.reshape(-1) if option.kind == "by depth" else array
