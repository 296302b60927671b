"""A decision as text."""

import itertools
import math
import operator
import textwrap
from collections.abc import Sequence

import jax
import numpy as np

from jaxupo.agents import AGENTS
from jaxupo.errors import counted
from jaxupo.explanation.believed import belief_lines
from jaxupo.explanation.evidence import Evidence, Reason
from jaxupo.explanation.letters import Letter, letters, marks, shown_actions
from jaxupo.pictures import shortened

_WIDTH = 100
_MOST_LISTED = 24  # letters or pairs in one list
_FIRST_STEPS = 8  # of a plan
_LONGEST_ENTRY = 56  # of a menu in the table, which then fits the width


def as_text(evidence: Evidence, max_actions: int) -> str:
    shown = shown_actions(evidence, max_actions)
    in_view = list({letter.name: letter for _, letter in shown}.values())
    sections = [
        [evidence.headline()],
        _situation(evidence),
        _actions(evidence, shown),
        _overlaps(evidence, in_view),
        _partings(evidence, in_view),
        _plan(evidence),
        _line(evidence),
        _choice(evidence),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _situation(evidence: Evidence) -> list[str]:
    if evidence.domain.observe is not None:
        return belief_lines(evidence.domain, evidence.state)
    return ["State", textwrap.indent(evidence.domain.state_text(evidence.state), "  ")]


def _actions(evidence: Evidence, shown: list[tuple[int, Letter]]) -> list[str]:
    if not shown:
        return []
    visits, q = np.asarray(evidence.decision.visits), np.asarray(evidence.decision.q_values)
    style = _number_style(q[visits > 0])
    rows = [
        (
            _name_in_table(evidence, action),
            f"{visits[action]:,}",
            format(q[action], style),
            letter.name,
            format(letter.value, style),
            *[f"{evidence.decision.action_weights[action]:.3f}"] * evidence.has_prior,
            marks(evidence, action),
        )
        for action, letter in shown
    ]
    kind = "Action" if evidence.decision.menu is None else "Menu entry"
    headings = kind, "Visits", "Q", "Group", "Group Q", *["Weight"] * evidence.has_prior, ""
    return _table([headings, *rows]) + _left_out(
        {
            "with a lower Q": np.count_nonzero(visits) - len(shown),
            "not visited": np.count_nonzero(evidence.legal & (visits == 0)),
            "illegal": np.count_nonzero(~evidence.legal),
        }
    )


def _name_in_table(evidence: Evidence, action: int) -> str:
    """An action of a space may have hundreds of numbers. Its place in the menu identifies it."""
    if evidence.decision.menu is None:
        return evidence.name(action)
    return f"{action:>2}: {shortened(evidence.name(action), _LONGEST_ENTRY)}"


def _number_style(values: np.ndarray) -> str:
    """A format with five significant digits for the largest value, and aligned decimal points."""
    digits = math.floor(math.log10(np.abs(values).max() or 1)) + 1
    return f".{max(5 - digits, 0)}f" if -3 <= digits <= 9 else ".4e"


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = "<>><".ljust(len(widths) - 1, ">") + "<"
    return [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)
        ).rstrip()
        for row in rows
    ]


def _left_out(counts: dict[str, int | np.integer]) -> list[str]:
    parts = [f"{count:,} {kind}" for kind, count in counts.items() if count]
    return [f"Other actions: {', '.join(parts)}."] if parts else []


def _overlaps(evidence: Evidence, in_view: list[Letter]) -> list[str]:
    every, lines = letters(evidence), []
    for letter in in_view:
        others = [o.name for o in every if o.name != letter.name and letter.row[o.actions[0]]]
        if others:
            lines.append(_listing(f"{letter.name} with", others))
    heading = "Groups overlap. An action is grouped with those of its own letter, and also:"
    return [heading, *lines] if lines else []


def _partings(evidence: Evidence, in_view: list[Letter]) -> list[str]:
    pairs: dict[Reason, list[str]] = {reason: [] for reason in evidence.tests}
    for first, second in itertools.combinations(in_view, 2):
        reasons = _first_reasons(evidence, first, second)
        for reason in reasons:
            pairs[reason].append(f"{first.name}|{second.name}{'*' if len(reasons) > 1 else ''}")
    lines = [_listing(f"{reason}:", found) for reason, found in pairs.items() if found]
    if any("*" in line for line in lines):
        lines.append("  * Only some of their actions. No single test parts them all.")
    if lines:
        return ["Parted by", *lines]
    return AGENTS[evidence.settings.agent].account.splitlines() if in_view else []


def _first_reasons(evidence: Evidence, first: Letter, second: Letter) -> list[Reason]:
    """The shallowest test that parts all their pairs, or else each pair's own shallowest."""
    block = np.ix_(first.actions, second.actions)
    reasons, unexplained = [], np.ones((len(first.actions), len(second.actions)), bool)
    for reason, parts in evidence.tests.items():
        if parts[block].all():
            return [reason]
        if (parts[block] & unexplained).any():
            reasons.append(reason)
            unexplained &= ~parts[block]
    return reasons


def _listing(label: str, items: list[str]) -> str:
    more = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    line = f"{label} {', '.join(items[:_MOST_LISTED])}{more}"
    return textwrap.fill(line, _WIDTH, initial_indent="  ", subsequent_indent="    ")


def _plan(evidence: Evidence) -> list[str]:
    if (plan := evidence.plan) is None:
        return []
    length = len(jax.tree.leaves(plan)[0])
    lines = [f"Plan of {counted(length, 'step')}"]
    for step in range(min(length, _FIRST_STEPS)):
        name = evidence.domain.action_name(jax.tree.map(operator.itemgetter(step), plan))
        lines.append(shortened(f"  {step + 1}  {name}", _WIDTH))
    return lines + [f"  and {length - _FIRST_STEPS:,} more"] * (length > _FIRST_STEPS)


def _line(evidence: Evidence) -> list[str]:
    if evidence.domain.player is None or not evidence.line:
        return []
    heading = f"Expected line of play, from player {int(evidence.domain.player(evidence.state))}"
    return [heading, _listing("", list(map(evidence.name, evidence.line))).replace("   ", "  ", 1)]


def _choice(evidence: Evidence) -> list[str]:
    name, greedy = evidence.name, evidence.greedy_choice
    if not evidence.legal.any():
        return ["No action is legal here."]
    if greedy is None:
        return [f"Chosen: {name(evidence.choice)} (at random, as nothing was simulated)"]
    how = " (by its weight, which joins the prior and Q)" if evidence.has_prior else ""
    return [f"Chosen: {name(evidence.choice)}{how}", f"Greedy: {name(greedy)}"]
