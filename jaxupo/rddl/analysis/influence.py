"""Which ground action fluents can matter at all."""

from collections.abc import Iterator

import numpy as np

from jaxupo.rddl.analysis.bounds import Bounder
from jaxupo.rddl.analysis.columns import any_value
from jaxupo.rddl.ground import fluents, operators
from jaxupo.rddl.ground.problem import Problem
from jaxupo.rddl.ground.terms import Term

# An influence is bool[2, n]: whether a fall of each entry may matter, and whether a rise may.
_RISING = ("^", "|", "+", "min", "max", "take", "sum", "exists", "forall", "minimum", "maximum")
_SIGNS = {"~": [-1], "neg": [-1], "-": [1, -1], "<": [-1, 1], "<=": [-1, 1], ">": [1, -1]}
_SIGNS[">="] = _SIGNS[">"]


def effective_actions(problem: Problem) -> dict[str, np.ndarray]:
    """For each action fluent, the flat indices at which leaving the default can do anything.

    That is to change the next state or the reward, or to help meet a precondition.
    """
    known, model = any_value(problem), problem.model
    bounder = Bounder(lambda name, at: known[name].at(at))
    found = {name: np.zeros((2, problem.initial[name].size), bool) for name in model.action_fluents}
    waiting = [
        (term, np.ones((2, term.size), bool)) for term in (*problem.cpfs.values(), problem.reward)
    ]
    waiting += [(rule, np.array([[rule.kind != "bool"], [True]])) for rule in problem.preconditions]
    while waiting:
        term, influence = waiting.pop()
        if term.op == "read" and term.data[0] in found:
            for direction, entries in zip(found[term.data[0]], influence, strict=True):
                direction[term.data[1][entries]] = True
        elif term.args and influence.any():
            low, high = bounder.bounds(term)
            waiting += _of_arguments(term, influence & (low != high), bounder)
    kept = {}
    for name, (fall, rise) in found.items():
        (least, most), default = fluents.value_range(model, name), np.ravel(problem.initial[name])
        kept[name] = np.flatnonzero(fall & (default > least) | rise & (default < most))
    return kept


def _of_arguments(
    term: Term, own: np.ndarray, bounder: Bounder
) -> Iterator[tuple[Term, np.ndarray]]:
    for place, arg in enumerate(term.args):
        sign = 1 if term.op in _RISING else _SIGNS.get(term.op, [0] * len(term.args))[place]
        if term.kind == "bool" != arg.kind and term.op not in operators.COMPARISONS:
            sign = 0  # a number stands for a truth value
        influence = own[::sign] if sign else own | own[::-1]
        if term.op == "*" and (factor := term.args[1 - place]).op == "const":
            influence = np.where(factor.data > 0, own, own[::-1])
        if term.op in operators.CHOICES and place:
            low, high = bounder.truth(term.args[0])
            influence = own & (high[0] > 0 if place == 1 else low[0] < 1)
        if term.op == "take" or term.op in operators.AGGREGATIONS:
            slots, spread = term.data, np.zeros((2, arg.size + 1), bool)
            for direction, entries in zip(spread, influence, strict=True):
                direction[slots[entries]] = True
            influence = spread[:, :-1]
        elif term.op not in operators.ELEMENTWISE:
            influence = np.full((2, arg.size), own.any())
        yield arg, influence
