"""Which figures a report has."""

from jaxupo.experiments.report import figures
from jaxupo.experiments.report.analysis import Analysis
from jaxupo.experiments.report.figures import Image, Point
from jaxupo.experiments.report.tuning import Pick


def draw(analysis: Analysis) -> dict[str, Image]:
    """Each figure by the stem of its file name. One with nothing to show is absent."""
    images = {}

    def add(name: str, points: list[Point], lines: list[str], label: str = "mean return") -> None:
        shown = {point.panel for point in points}
        if panels := [domain for domain in analysis.domains if domain in shown]:
            images[name] = figures.curves(points, panels, lines, label)

    add("tuned", _plain(analysis.picks), analysis.families)
    add("tuned-held-out", _held_out(analysis.picks), analysis.families)
    for ablation in analysis.ablations:
        lines = list(dict.fromkeys(pick.line for pick in ablation.picks))
        add(f"ablation-{ablation.name}", _plain(ablation.picks), lines)
    times = [Point(t.domain, t.budget, t.family, t.milliseconds) for t in analysis.times]
    add("times", times, analysis.families, "ms a decision")
    if overall := [ranking for ranking in analysis.rankings if ranking.budget is None]:
        images["scores"] = figures.score_bars(overall, analysis.families)
    return images


def _plain(picks: list[Pick]) -> list[Point]:
    return [Point(p.domain, p.budget, p.line, *p.best.result.whole[1:]) for p in picks]


def _held_out(picks: list[Pick]) -> list[Point]:
    return [
        Point(p.domain, p.budget, p.line, *p.chosen.result.scoring[1:]) for p in picks if p.chosen
    ]
