"""Returns on 36 competition instances beside PROST's, at its 0.02 s a decision.

    python -m scripts.compare_prost results/prost.json

It pins itself to one core. Results are kept in the file, so an interrupted run goes on.
"""

import csv
import json
import os
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
from scipy import stats

import jaxupo
from jaxupo.evaluation.outcome import half_width_99

PROST = Path(__file__).parents[1] / "tests" / "reference" / "prost.csv"
Figures = tuple[float, float, int]  # the mean return, its standard deviation, and the episodes
_SEED = 2026  # none that was tuned on
_PUBLISHED_EPISODES = 20


def played(domain: jaxupo.Domain, episodes: int, **options: Any) -> Figures:
    result = jaxupo.evaluate(domain, episodes=episodes, seed=_SEED, progress=False, **options)
    jax.clear_caches()
    return result.mean_return, result.std_return, episodes


def verdict(ours: Figures, theirs: Figures) -> str:
    """▲ or ▼ if the 99% interval of the difference, by Welch's test, leaves out 0."""
    if (
        ours[0] == theirs[0]
        or stats.ttest_ind_from_stats(*ours, *theirs, equal_var=False).pvalue > 0.01
    ):
        return ""
    return "▲" if ours[0] > theirs[0] else "▼"


def text(figures: Figures) -> str:
    mean, std, count = figures
    return f"{mean:,.1f} ± {half_width_99(std, count):,.1f}".replace("-", "−")


def against_prost(results: dict[str, Any], agent: str, episodes: int, only: str) -> Iterator[str]:
    yield f"| Instance | `{agent}` | PROST | | PROST at 1 s | |\n|---|--:|--:|---|--:|---|"
    marks, scores = [], []
    for row in csv.DictReader(PROST.read_text(encoding="utf-8").splitlines()):
        name = f"{row['problem'].partition('_')[0]} {row['instance']}"
        if not name.startswith(tuple(only.split(","))):
            continue
        if name not in results:
            domain = jaxupo.make(f"rddl:{row['problem']}", instance=row["instance"])
            results[name] = played(domain, episodes, agent=agent, seconds=0.02)
        ours, random = results[name], float(row["random_return"])
        theirs = float(row["mean_return"]), float(row["std_return"]), int(row["episodes"])
        slow = float(row["published_1s_mean"]), float(row["published_1s_std"]), _PUBLISHED_EPISODES
        marks.append((verdict(ours, theirs), verdict(ours, slow)))
        gain = max(ours[0], theirs[0]) - random
        scores.append([(each[0] - random) / gain if gain > 0 else 1 for each in (ours, theirs)])
        cells = name, text(ours), text(theirs), marks[-1][0], text(slow), marks[-1][1]
        yield f"| {' | '.join(cells)} |"
    for rival, own in zip(("PROST", "PROST at 1 s"), zip(*marks, strict=True), strict=True):
        yield f"\nBetter than {rival} on {own.count('▲')}, and worse on {own.count('▼')}."
    yield "\nMean score {:.2f}, and PROST's {:.2f}.".format(
        *map(statistics.mean, zip(*scores, strict=True))
    )


@click.command(help=__doc__)
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--agent", default="graph", show_default=True)
@click.option("--episodes", default=50, show_default=True)
@click.option("--only", default="", help="The starts of instances' names, with commas between.")
def main(file: Path, agent: str, episodes: int, only: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    results = json.loads(file.read_text()) if file.exists() else {}
    file.parent.mkdir(parents=True, exist_ok=True)
    for line in against_prost(results, agent, episodes, only):
        click.echo(line)
        file.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
