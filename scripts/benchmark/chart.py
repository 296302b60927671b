"""The chart of the speed-up over the authors' program."""

from pathlib import Path
from statistics import geometric_mean

import click
from matplotlib.figure import Figure

from scripts.benchmark.tables import Results
from scripts.benchmark.throughput import BUDGETS

_COLOURS = ("#08519c", "#4292c6", "#9ecae1")


def draw(results: Results, path: Path) -> None:
    rows = [row for row in results.get("throughput", {}).values() if "authors 100" in row]
    if not rows:
        raise click.UsageError("The chart needs --authors and the throughput part.")
    rows.sort(key=lambda row: row["authors 100"] / row["ours 100"], reverse=True)
    figure = Figure(figsize=(7.5, 1.2 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for shift, budget, colour in zip((-0.27, 0, 0.27), BUDGETS, _COLOURS, strict=True):
        gains = [row[f"authors {budget}"] / row[f"ours {budget}"] for row in rows]
        label = f"{budget:,} iterations (geometric mean {geometric_mean(gains):.0f}×)"
        axes.barh([at + shift for at in range(len(rows))], gains, 0.27, color=colour, label=label)
    axes.set_yticks(range(len(rows)), [row["domain"] for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel("jaxupo's decisions a second over the authors' C++, on one core")
    axes.grid(axis="x", color="0.9")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)
