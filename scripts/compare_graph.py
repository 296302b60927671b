"""The graph planner at equal time, as Markdown tables.

    python -m scripts.compare_graph prost prost.json
    python -m scripts.compare_graph paper paper.json

`prost` plays 36 competition instances at PROST's 0.02 s a decision. `paper` plays the paper's 15
domains in the time that AUPO takes for 2,000 iterations. It pins itself to one core. Results are
kept in the file, so an interrupted run goes on.
"""

import csv
import json
import os
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import jax
from scipy import stats

import jaxupo
from jaxupo.evaluation.outcome import half_width_99

PROST = Path(__file__).parents[1] / "tests" / "reference" / "prost.csv"
Figures = tuple[float, float, int]  # the mean return, its standard deviation, and the episodes
Kept = Callable[..., Any]  # `kept(name, measure, *arguments)` measures unless the file has it
_SEED = 2027  # none that was tuned on
_PUBLISHED_EPISODES = 20
_AUPO_ITERATIONS = 2000
_BATCHED_EPISODES = 256  # of the planners whose budget is a number of iterations
_TIMED_DECISIONS = 200


def evaluated(domain: jaxupo.Domain, episodes: int, **options: Any) -> jaxupo.Evaluation:
    result = jaxupo.evaluate(domain, episodes=episodes, seed=_SEED, progress=False, **options)
    jax.clear_caches()
    return result


def played(domain: jaxupo.Domain, episodes: int, **options: Any) -> Figures:
    result = evaluated(domain, episodes, **options)
    return result.mean_return, result.std_return, episodes


def verdict(ours: Figures, theirs: Figures) -> str:
    """▲ or ▼ if the 99% interval of the difference, by Welch's test, leaves out 0."""
    if ours[0] == theirs[0]:
        return ""
    chance = stats.ttest_ind_from_stats(*ours, *theirs, equal_var=False).pvalue
    return "" if chance > 0.01 else "▲" if ours[0] > theirs[0] else "▼"


def text(figures: Figures) -> str:
    mean, std, count = figures
    style = ",.2f" if 0 < abs(mean) < 1 else ",.1f"
    return f"{mean:{style}} ± {half_width_99(std, count):{style}}".replace("-", "−")


def line(name: str, ours: Figures, *rivals: Figures) -> str:
    cells = [cell for rival in rivals for cell in (text(rival), verdict(ours, rival))]
    return f"| {' | '.join([name, text(ours), *cells])} |"


def tally(rival: str, pairs: list[tuple[Figures, Figures]]) -> str:
    marks = [verdict(*pair) for pair in pairs]
    return f"\nBetter than {rival} on {marks.count('▲')}, and worse on {marks.count('▼')}."


def on_instance(row: dict[str, str], episodes: int) -> Figures:
    domain = jaxupo.make(f"rddl:{row['problem']}", instance=row["instance"])
    return played(domain, episodes, agent="graph", seconds=0.02)


def against_prost(kept: Kept, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    yield "| Instance | `graph` | PROST | | PROST at 1 s | |\n|---|--:|--:|---|--:|---|"
    results, scores = [], []
    for row in csv.DictReader(PROST.read_text(encoding="utf-8").splitlines()):
        name = f"{row['problem'].partition('_')[0]} {row['instance']}"
        if not name.startswith(only):
            continue
        ours, random = kept(name, on_instance, row, episodes), float(row["random_return"])
        theirs = float(row["mean_return"]), float(row["std_return"]), int(row["episodes"])
        slow = float(row["published_1s_mean"]), float(row["published_1s_std"]), _PUBLISHED_EPISODES
        results.append((ours, theirs, slow))
        gain = max(ours[0], theirs[0]) - random
        scores.append([(each[0] - random) / gain if gain > 0 else 1 for each in (ours, theirs)])
        yield line(name, ours, theirs, slow)
    yield tally("PROST", [(ours, theirs) for ours, theirs, _ in results])
    yield tally("PROST at 1 s", [(ours, slow) for ours, _, slow in results])
    yield "\nMean score {:.3f}, and PROST's {:.3f}.".format(
        *map(statistics.mean, zip(*scores, strict=True))
    )


def rivals_on(domain: jaxupo.Domain) -> tuple[float, Figures, Figures]:
    """The seconds of one of AUPO's decisions, its returns, and those of `paired` in that time."""
    few = max(_TIMED_DECISIONS // domain.horizon, 2)
    alone = evaluated(domain, few, iterations=_AUPO_ITERATIONS, chunk_size=1)
    seconds = alone.run_seconds / alone.decisions
    # A batch with the iterations that it reaches alone gives the same returns, and far sooner.
    reached = round(evaluated(domain, few, agent="paired", seconds=seconds).iterations)
    return (
        seconds,
        played(domain, _BATCHED_EPISODES, iterations=_AUPO_ITERATIONS),
        played(domain, _BATCHED_EPISODES, iterations=reached, agent="paired"),
    )


def on_domain(domain: jaxupo.Domain, episodes: int, seconds: float) -> Figures:
    return played(domain, episodes, agent="graph", seconds=seconds)


def against_paper(kept: Kept, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    yield "| Domain | ms | `graph` | AUPO | | `paired` | |\n|---|--:|--:|--:|---|--:|---|"
    results = []
    for name in (each for each in jaxupo.domain_names() if each.startswith(only)):
        domain = jaxupo.make(name)
        seconds, *rivals = kept(f"{name}, rivals", rivals_on, domain)
        results.append((kept(name, on_domain, domain, episodes, seconds), *rivals))
        yield line(f"{name} | {1e3 * seconds:.1f}", *results[-1])
    yield tally("AUPO", [(ours, aupo) for ours, aupo, _ in results])
    yield tally("`paired`", [(ours, paired) for ours, _, paired in results])


def keeping(file: Path, episodes: int) -> Kept:
    """It also pins this process to one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    results = json.loads(file.read_text()) if file.exists() else {}
    file.parent.mkdir(parents=True, exist_ok=True)

    def kept(name: str, measure: Callable[..., Any], *arguments: Any) -> Any:
        key = f"{name}, {episodes} episodes"
        if key not in results:
            results[key] = measure(*arguments)
            file.write_text(json.dumps(results))
        return results[key]

    return kept


@click.command(help=__doc__)
@click.argument("table", type=click.Choice(["prost", "paper"]))
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--episodes", type=click.IntRange(min=2), help="By default 50, or 128 for paper.")
@click.option("--only", default="", help="The starts of rows' names, with commas between.")
def main(table: str, file: Path, episodes: int | None, only: str) -> None:
    compare, usual = (against_prost, 50) if table == "prost" else (against_paper, 128)
    episodes = episodes or usual
    for row in compare(keeping(file, episodes), episodes, tuple(only.split(","))):
        click.echo(row)


if __name__ == "__main__":
    main()
