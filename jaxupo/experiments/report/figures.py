"""Drawing the figures, without pyplot and without lasting changes to matplotlib's settings."""

import contextlib
import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxupo.experiments.report.entries import group
from jaxupo.experiments.report.scores import Ranking

_STYLE = {
    "text.parse_math": False,  # a $ in a name is a dollar sign
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxupo",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}
# Okabe and Ito's colours, which colour-blind readers can tell apart. The markers differ too.
_COLOURS = ("#0072b2", "#56b4e9", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#000000", "#888888")
_MARKERS = "os^vDPX<>"
_PANEL_WIDTH, _PANEL_HEIGHT, _COLUMNS = 3.1, 2.4, 4  # inches
_LEGEND_ROW, _LETTER = 0.22, 0.075  # inches
_MAX_TICKS = 7


class Point(NamedTuple):
    panel: str
    budget: int
    line: str
    value: float
    ci99: float = math.nan


class Image(NamedTuple):
    svg: bytes
    png: bytes


def curves(points: list[Point], panels: list[str], lines: list[str], label: str) -> Image:
    """A panel for each domain, with a curve and its band for each line."""
    with _styled():
        figure, axes = _panel_grid(len(panels), _legend_rows(lines, len(panels)))
        styles, by_panel = _styles(lines), group(points, lambda point: point.panel)
        for at, (panel, ax) in enumerate(zip(panels, axes, strict=True)):
            _draw_panel(ax, by_panel.get(panel, []), styles)
            ax.set_title(textwrap.fill(_printable(panel), 34, max_lines=2, placeholder=" …"))
            ax.set_ylabel("" if at % _COLUMNS else label)
        handles = [Line2D([], [], **style) for style in styles.values()]
        columns = _legend_columns(lines, len(panels))
        figure.legend(handles, [*map(_printable, lines)], loc="upper center", ncols=columns)
        return _render(figure)


def score_bars(rankings: list[Ranking], families: list[str]) -> Image:
    """Each family's best score, by the plain maximum and held out."""
    with _styled():
        size = 11, 1.2 + 0.5 * len(rankings[0].standings)
        figure, styles = Figure(figsize=size, layout="constrained"), _styles(families)
        for ax, ranking in zip(figure.subplots(1, len(rankings)), rankings, strict=True):
            _draw_bars(ax, ranking, styles)
        handles = [Patch(color="#555555"), Patch(color="#555555", alpha=0.4)]
        figure.legend(handles, ["plain maximum", "held out"], loc="outside upper center", ncols=2)
        return _render(figure)


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # Only the PNG is drawn with matplotlib's font. A browser finds the SVG's glyphs itself.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def _styles(lines: list[str]) -> dict[str, dict[str, Any]]:
    looks = zip(lines, itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    return {
        line: {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.4}
        for line, colour, marker in looks
    }


def _width(panels: int) -> float:
    return _PANEL_WIDTH * min(max(panels, 2), _COLUMNS)


def _legend_columns(lines: list[str], panels: int) -> int:
    return max(1, int(_width(panels) / (0.7 + _LETTER * max(map(len, lines)))))


def _legend_rows(lines: list[str], panels: int) -> int:
    return math.ceil(len(lines) / _legend_columns(lines, panels))


def _panel_grid(panels: int, legend_rows: int) -> tuple[Figure, list[Any]]:
    """Margins are fixed, as a layout engine would measure every label of every panel."""
    rows, columns = math.ceil(panels / _COLUMNS), min(panels, _COLUMNS)
    top = 0.55 + _LEGEND_ROW * legend_rows
    width, height = _width(panels), _PANEL_HEIGHT * rows + top - 0.25
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.8 / width, "right": 1 - 0.2 / width, "bottom": 0.5 / height}
    grid = figure.add_gridspec(
        rows, columns, top=1 - top / height, wspace=0.27, hspace=0.55, **margins
    )
    return figure, [figure.add_subplot(grid[at]) for at in range(panels)]


def _draw_panel(ax: Any, points: list[Point], styles: dict[str, dict[str, Any]]) -> None:
    for line, its in group(points, lambda point: point.line).items():
        budgets, values, widths = np.array(sorted((p.budget, p.value, p.ci99) for p in its)).T
        at, style = np.log(np.maximum(budgets, 1)), styles[line]
        ax.plot(at, values, **style)
        band = at if len(at) > 1 else at + np.array([-0.04, 0.04])  # a lone point gets a strip
        low, high = (np.broadcast_to(values + sign * widths, band.shape) for sign in (-1, 1))
        ax.fill_between(band, low, high, color=style["color"], alpha=0.16, linewidth=0)
    ticks = _spaced(sorted({point.budget for point in points}))
    ax.set_xticks(np.log(np.maximum(ticks, 1)), [str(tick or "none") for tick in ticks])
    if len(ticks) == 1:
        ax.margins(x=4)
    ax.set_xlabel("iterations")
    ax.locator_params(axis="y", nbins=5)
    ax.grid(axis="y", alpha=0.25)


def _spaced(budgets: list[int]) -> list[int]:
    """The budgets whose labels fit side by side on a logarithmic axis, largest first."""
    places = np.log(np.maximum(budgets, 1))
    kept: list[int] = []
    for at in reversed(range(len(budgets))):
        if not kept or places[kept[-1]] - places[at] >= np.ptp(places) / _MAX_TICKS:
            kept.append(at)
    return [budgets[at] for at in kept]


def _draw_bars(ax: Any, ranking: Ranking, styles: dict[str, dict[str, Any]]) -> None:
    standings, rows = ranking.standings, np.arange(len(ranking.standings))
    colours = [styles[standing.family]["color"] for standing in standings]
    plain, held_out = [s.score for s in standings], [s.held_out for s in standings]
    for shift, scores, alpha in ((-0.2, plain, 1.0), (0.2, held_out, 0.4)):
        bars = ax.barh(rows + shift, np.nan_to_num(scores), 0.38, color=colours, alpha=alpha)
        ax.bar_label(bars, ["" if math.isnan(x) else f"{x:.3f}" for x in scores], padding=3)
    ax.set_yticks(rows, [_printable(standing.family) for standing in standings])
    ax.invert_yaxis()
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_title(f"{ranking.score.capitalize()} score")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)  # XML has no others


def _render(figure: Figure) -> Image:
    svg, png = io.BytesIO(), io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    # The Agg renderer stops at 2**16 pixels a side.
    figure.savefig(png, format="png", dpi=min(120, 30_000 / figure.get_figheight()))
    return Image(svg.getvalue(), png.getvalue())
