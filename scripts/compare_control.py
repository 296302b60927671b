"""`mpc` on the 2023 competition's problems against the published planners, as a Markdown table.

    python -m scripts.compare_control control.json

It has 0.05 s a decision, and pins itself to one core. Results are kept in the file, so an
interrupted run goes on.
"""

import csv
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import click

import jaxupo
from scripts.compare_graph import Figures, Kept, keeping, line, played, tally

PUBLISHED = Path(__file__).parents[1] / "tests" / "reference" / "ippc2023.csv"
_SECONDS = 0.05
_MOST_HEAT = 100.0  # the published planners' HVAC had this limit, which rddlrepository's lacks


def load(problem: str, instance: str) -> jaxupo.Domain:
    domain = jaxupo.make(f"rddl:{problem}", instance=instance)
    if not problem.startswith("HVAC"):
        return domain
    space = dict(domain.action_space or {})
    space["heat-input"] = jaxupo.Box(-_MOST_HEAT, _MOST_HEAT, space["heat-input"].shape)
    return dataclasses.replace(domain, action_space=space)


def on_instance(row: dict[str, str], episodes: int) -> Figures:
    return played(load(row["problem"], row["instance"]), episodes, seconds=_SECONDS)


def table(kept: Kept, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    yield "| Instance | `mpc` | Best at 1 s | | Best at any time | |\n|---|--:|--:|---|--:|---|"
    results = []
    for row in csv.DictReader(PUBLISHED.read_text(encoding="utf-8").splitlines()):
        name, count = f"{row['problem'].partition('_')[0]} {row['instance']}", int(row["episodes"])
        if name.startswith(only):
            quick = float(row["mean_return"]), float(row["std_return"]), count
            best = float(row["best_mean"]), float(row["best_std"]), count
            results.append((kept(name, on_instance, row, episodes), quick, best))
            yield line(name, *results[-1])
    yield tally("the best at 1 s", [(ours, quick) for ours, quick, _ in results])
    yield tally("the best at any time", [(ours, best) for ours, _, best in results])


@click.command(help=__doc__)
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--episodes", type=click.IntRange(min=2), default=20, show_default=True)
@click.option("--only", default="", help="The starts of rows' names, with commas between.")
def main(file: Path, episodes: int, only: str) -> None:
    for row in table(keeping(file, episodes), episodes, tuple(only.split(","))):
        click.echo(row)


if __name__ == "__main__":
    main()
