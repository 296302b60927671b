"""The measured results, as CSV files in docs/data, and the tables and pictures of them.

    python -m scripts.data_files

makes the tables of docs/benchmarks.md and draws its pictures again. The scripts that measure write
the long files, with `--csv` or `--data`. The short ones are copied from what those scripts print.
"""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from scripts import site_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
BENCHMARKS = DOCS / "benchmarks.md"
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


def benchmarks_page() -> str:
    """The page's text, with its tables as the data files have them now."""
    data = {file.stem: read(file) for file in (DOCS / "data").glob("*.csv")}
    return site_tables.filled(BENCHMARKS.read_text(encoding="utf-8"), data)


def draw_agreement(figure: "Figure", records: list[Record]) -> None:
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


def draw_paired(figure: "Figure", records: list[Record]) -> None:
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


def draw_verdicts(figure: "Figure", records: list[Record]) -> None:
    """A cell for each instance and rival, with both mean returns."""
    colours = {"better": "#B8E0C2", "level": "#EEEEEE", "worse": "#F4B9B2"}
    ours = {each["instance"]: each["mean_return"] for each in records if each["planner"] == "auto"}
    cells: dict[str, dict[str, Record]] = {}
    for each in (each for each in records if each["first_planner_is"]):
        problem, number = each["instance"].partition(",")[0].split()
        rival = "at 1 s" if "1 s" in each["planner"] else "at equal time"
        cells.setdefault(problem, {})[f"Instance {number}\n{rival}"] = each
    columns = sorted(next(iter(cells.values())), key=lambda name: "1 s" in name)
    axes = figure.subplots()
    for row, own in enumerate(cells.values()):
        for column, each in enumerate(map(own.__getitem__, columns)):
            verdict = each["first_planner_is"]
            mark = {"better": " ▲", "worse": " ▼"}.get(verdict, "")
            text = f"{ours[each['instance']]}{mark}\n{each['mean_return']}".replace("-", "−")
            axes.barh(row, 0.96, 0.92, column - 0.48, color=colours[verdict])
            axes.text(column, row, text, ha="center", va="center", fontsize="small")
    axes.set_xticks(range(len(columns)), columns)
    axes.set_yticks(range(len(cells)), list(cells))
    axes.set(ylim=(len(cells) - 0.5, -0.5), xlim=(-0.5, len(columns) - 0.5), frame_on=False)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set_xlabel("The mean return of auto, above that of PROST")


_PICTURES = {
    "agreement": (draw_agreement, (7, 4)),
    "paired": (draw_paired, (9, 5)),
    "prost": (draw_verdicts, (9, 5.5)),
}


@click.command(help=__doc__)
def main() -> None:
    from matplotlib.figure import Figure  # here, so that it adds nothing to measured memory

    BENCHMARKS.write_text(benchmarks_page(), encoding="utf-8")
    for name, (draw, size) in _PICTURES.items():
        figure = Figure(figsize=size, layout="constrained")
        draw(figure, read(DOCS / "data" / f"{name}.csv"))
        figure.savefig(DOCS / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
