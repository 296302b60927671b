"""Naming the rows of a grouping matrix, which need not split the actions into disjoint groups."""

import string
from typing import NamedTuple

import numpy as np

from jaxupo.explanation.evidence import Evidence
from jaxupo.problem import checks


class Letter(NamedTuple):
    """Actions with the same row of the matrix. They are all grouped with one another.

    Attributes:
        row: bool[A], their group: they and any others that they are grouped with.
        value: The group's abstract Q, the mean return over all visits to it.
    """

    name: str
    actions: list[int]
    row: np.ndarray
    value: float


def letters(evidence: Evidence) -> list[Letter]:
    """One letter for each distinct group, the best abstract Q first."""
    groups, visits = np.asarray(evidence.decision.groups), np.asarray(evidence.decision.visits)
    q = np.asarray(evidence.decision.q_values, np.float64)
    by_row: dict[bytes, list[int]] = {}
    for action in np.flatnonzero(visits).tolist():
        by_row.setdefault(groups[action].tobytes(), []).append(action)
    found = []
    for actions in by_row.values():
        row = groups[actions[0]]
        value = np.average(q[row], weights=visits[row]) if row.any() else q[actions[0]]
        found.append(Letter("", actions, row, float(value)))
    found.sort(key=lambda letter: -letter.value)
    return [letter._replace(name=_name(rank)) for rank, letter in enumerate(found)]


def shown_actions(evidence: Evidence, max_actions: int) -> list[tuple[int, Letter]]:
    """The chosen action, the greedy one and the best of the rest, by letter and then by Q."""
    max_actions = checks.whole_number("max_actions", max_actions, 2)
    q, always = evidence.decision.q_values, (evidence.choice, evidence.greedy_choice)
    ranked = [
        (action, letter)
        for letter in letters(evidence)
        for action in sorted(letter.actions, key=lambda action: -q[action])
    ]
    by_priority = sorted((action for action, _ in ranked), key=lambda a: (a not in always, -q[a]))
    kept = set(by_priority[:max_actions])
    return [(action, letter) for action, letter in ranked if action in kept]


def marks(evidence: Evidence, action: int) -> str:
    """Whether the action is the chosen one, the greedy one or both."""
    roles = {"chosen": evidence.choice, "greedy": evidence.greedy_choice}
    return ", ".join(role for role, holder in roles.items() if holder == action)


def _name(rank: int) -> str:
    """A to Z, then AA, AB and so on."""
    before, last = divmod(rank, 26)
    return (_name(before - 1) if before else "") + string.ascii_uppercase[last]
