"""The manual's long tables, as CSV files in docs/data, and the pictures of them.

    python -m scripts.data_files

draws the pictures again. The scripts that measure write the files, with `--csv`.
"""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
Record = dict[str, Any]

csv_option = click.option(
    "--csv", "data_file", type=click.Path(dir_okay=False, path_type=Path), help="Write this too."
)


def write(file: Path | None, records: Sequence[Record]) -> None:
    """Without a file or records, it does nothing."""
    if file is None or not records:
        return
    with file.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(records[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)


def read(file: Path) -> list[Record]:
    return list(csv.DictReader(file.read_text(encoding="utf-8").splitlines()))


def draw_agreement(records: list[Record]) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, domains = figure.subplots(), sorted({each["domain"] for each in records}, reverse=True)
    axes.axvspan(-1.96, 1.96, color="#EEEEEE", label="95% by chance")
    for agent, marker, colour in (
        ("random", "|", "gray"),
        ("mcts", "s", "C1"),
        ("aupo", "o", "C0"),
    ):
        own = [each for each in records if each["flags"].split()[1] == agent]
        places = [domains.index(each["domain"]) for each in own]
        scores = [float(each["z"]) for each in own]
        axes.plot(scores, places, marker, color=colour, alpha=0.8, label=agent)
    axes.set_yticks(range(len(domains)), domains)
    axes.set(xlim=(-4, 4), xlabel="jaxupo's mean return less the authors', in standard errors")
    axes.legend(loc="upper right", fontsize="small")
    return figure


def draw_paired(records: list[Record]) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    domains = sorted({each["domain"] for each in records})
    for index, domain in enumerate(domains):
        axes = figure.add_subplot(-(-len(domains) // 5), 5, index + 1)
        for agent, colour in (("paired", "C2"), ("AUPO", "C0")):
            own = [
                each for each in records if each["domain"] == domain and agent in each["planner"]
            ]
            means, errors = (
                [float(each[name]) for each in own] for name in ("mean_return", "ci99")
            )
            budgets = [each["planner"].split()[1] for each in own]
            axes.errorbar(budgets, means, errors, marker=".", color=colour, capsize=3, label=agent)
        axes.set_title(domain, fontsize="medium")
        axes.margins(x=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel("Iterations", fontsize="medium")
    figure.supylabel("Mean return, with its 99% interval", fontsize="medium")
    return figure


@click.command(help=__doc__)
def main() -> None:
    for name, draw in (("agreement", draw_agreement), ("paired", draw_paired)):
        draw(read(DOCS / "data" / f"{name}.csv")).savefig(DOCS / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
