"""A syntax tree to a checked, ground problem."""

import contextlib
import copy
import dataclasses
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxupo.errors import JaxupoError, import_extra
from jaxupo.problem.changes import MAX_CHANGES
from jaxupo.rddl.ground.grounding import Grounder
from jaxupo.rddl.ground.terms import Term


class LibraryFailure(JaxupoError):
    """pyRDDLGym failed without naming a fault in the model."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """An RDDL problem.

    Attributes:
        model: pyRDDLGym's lifted model, with state-action constraints among its preconditions.
        initial: The array of each non-fluent, each state fluent at the start, and each action
            fluent at its default.
        cpfs: In an order in which each reads only those before it.
    """

    model: Any
    initial: dict[str, np.ndarray]
    cpfs: dict[str, Term]
    reward: Term
    preconditions: list[Term]
    invariants: list[Term]
    terminations: list[Term]


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Drop what pyRDDLGym and its dependencies print and warn about while they load."""
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        yield


def ground_problem(tree: Any, changes: dict[str, Any] | None = None) -> Problem:
    """`changes` holds arrays that replace those of the non-fluents of these names."""
    model, initial, order = _checked_model(tree)
    for name, value in (changes or {}).items():
        initial[name] = np.full_like(initial[name], value)
    grounder = Grounder(model, non_fluents(model, initial))
    cpfs = {name: grounder.cpf(name) for name in order}
    rules = model.preconditions, model.invariants, model.terminations
    preconditions, invariants, terminations = (list(map(grounder.ground, each)) for each in rules)
    reward = grounder.ground(model.reward)
    return Problem(model, initial, cpfs, reward, preconditions, invariants, terminations)


def non_fluents(model: Any, initial: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: initial[name] for name in model.non_fluents}


def _checked_model(tree: Any) -> tuple[Any, dict[str, np.ndarray], list[str]]:
    """The lifted model, the initial values and the order of the CPFs, after pyRDDLGym's checks."""
    models, values, levels, tracer = (
        import_extra(f"pyRDDLGym.core.compiler.{name}", "rddl")
        for name in ("model", "initializer", "levels", "tracer")
    )
    tree.domain.preconds = [*tree.domain.preconds, *tree.domain.constraints]
    with _in_pyrddlgym():
        model = models.RDDLLiftedModel(tree)
    _check_supported(model)
    # The tracer checks types, which one object of each shows. With all it fills dense tensors.
    small = copy.copy(model)
    small.type_to_objects = {
        kind: objects if kind in model.enum_types else objects[:1]
        for kind, objects in model.type_to_objects.items()
    }
    with _in_pyrddlgym():
        initial = values.RDDLValueInitializer(model).initialize()
        by_level = levels.RDDLLevelAnalysis(model).compute_levels()
        tracer.RDDLObjectsTracer(small, cpf_levels=by_level).trace()
    order = [name for level in by_level.values() for name in sorted(level)]
    return model, {name: np.asarray(value) for name, value in initial.items()}, order


@contextlib.contextmanager
def _in_pyrddlgym() -> Iterator[None]:
    """Only pyRDDLGym's own kinds of error are verdicts on the model."""
    try:
        yield
    except Exception as error:  # they share no base class
        plain = re.sub(r"\x1b\[[0-9;]*m", "", f"{type(error).__name__}: {error}")
        if type(error).__module__.startswith("pyRDDLGym"):
            raise JaxupoError(plain) from error
        raise LibraryFailure(
            f"pyRDDLGym failed inside its own code ({plain}). It names no fault in the model. "
            "Try another release of pyRDDLGym, or report this to its authors."
        ) from error


def _check_supported(model: Any) -> None:
    # Grounding so many would take minutes. One at a time, most may still prove to have no effect.
    count = sum(len(model.variable_groundings[name]) for name in model.action_ranges)
    is_discrete = "real" not in model.action_ranges.values()
    if is_discrete and count > MAX_CHANGES and model.max_allowed_actions > 1:
        raise JaxupoError(
            f"The problem has {count:,} ground action fluents, and the limit is {MAX_CHANGES:,}. "
            "Choose a smaller instance."
        )
