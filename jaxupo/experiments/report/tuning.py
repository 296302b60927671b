"""The best settings of a family, or of one value of an option, at each domain and budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxupo.experiments.report.entries import Entry, group, varied_options
from jaxupo.experiments.sweep.cells import assignments

_FILTERS = ("return_filter", "std_filter")
_PAPER_ABLATIONS = {
    ("confidence",): "the confidence level q",
    ("depth",): "the depth D",
    _FILTERS: "the filters",
}


class Pick(NamedTuple):
    """One point of a curve.

    Attributes:
        line: The curve's name.
        candidates: How many settings competed.
        best: The one with the highest mean over all episodes, as in the paper.
        chosen: The one with the highest mean over the choosing half. Its scoring half took no
            part in that, and so is not flattered. None if no candidate has both halves.
    """

    domain: str
    budget: int
    line: str
    candidates: int
    best: Entry
    chosen: Entry | None


class Ablation(NamedTuple):
    """Curves for each value of some options. If `matched`, all had the same other settings."""

    name: str
    title: str
    matched: bool
    picks: list[Pick]


def tune(entries: list[Entry], line_of: Callable[[Entry], str] = lambda e: e.family) -> list[Pick]:
    picks = []
    for place, rivals in group(entries, lambda e: (e.domain, e.budget, line_of(e))).items():
        halved = [e for e in rivals if e.result.choosing.episodes and e.result.scoring.episodes]
        best = max(rivals, key=lambda entry: entry.result.whole.value)
        chosen = max(halved, key=lambda entry: entry.result.choosing.value, default=None)
        picks.append(Pick(*place, len(rivals), best, chosen))
    return picks


def ablations(entries: list[Entry]) -> list[Ablation]:
    """The paper's three, then one for each other option that an agent's settings vary."""
    found = []
    for agent, its in group(entries, lambda entry: entry.result.cell.agent.name).items():
        varied = varied_options({entry.result.cell.agent for entry in its})
        titles = {k: title for k, title in _PAPER_ABLATIONS.items() if set(k) & set(varied)}
        covered = {"root"}.union(*titles)  # the families already compare the roots
        titles |= {(name,): name for name in varied if name not in covered}
        for names, title in titles.items():
            stem = f"{agent}-{'filters' if names == _FILTERS else names[0]}".replace("_", "-")
            found.append(Ablation(stem, f"{agent.upper()} by {title}", *_ablate(its, names)))
    return found


def _ablate(entries: list[Entry], names: tuple[str, ...]) -> tuple[bool, list[Pick]]:
    """Each value competes only with the other settings that every value was run with.

    On a full grid that is all of them. On a grid that varies one option at a time, the base value
    would otherwise have the most candidates.
    """
    options = {entry.result.cell.agent: entry.options for entry in entries}
    values = {agent: {name: its.pop(name) for name in names} for agent, its in options.items()}
    lines = {agent: assignments(value) for agent, value in values.items()}
    rests = {agent: frozenset(its.items()) for agent, its in options.items()}
    by_line = group(options, lines.__getitem__)
    shared = set.intersection(*({rests[agent] for agent in its} for its in by_line.values()))
    kept = [entry for entry in entries if not shared or rests[entry.result.cell.agent] in shared]
    kept.sort(key=lambda entry: [*map(_sortable, values[entry.result.cell.agent].values())])
    return bool(shared), tune(kept, lambda entry: lines[entry.result.cell.agent])


def _sortable(value: Any) -> tuple[str, Any]:
    return type(value).__name__, value
