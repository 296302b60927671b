"""Compare the paired planner with AUPO, and pairing with grouping, as Markdown tables.

    python -m scripts.compare_paired [DOMAIN ...] --save returns.json --csv docs/data/paired.csv

Every planner plays the same episodes. ▲ and ▼ mark a difference whose 99% interval, taken over the
episodes' own differences, lies above or below 0.
"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxupo
from jaxupo.cli.process import prepare_process
from jaxupo.evaluation.statistics import half_width_99
from scripts import data_files
from scripts.comparing import paper_domains

Returns = dict[str, list[float]]  # one domain's, by planner

_BEST_AT_100 = {"confidence": 0.8, "depth": 3, "return_filter": False}  # the paper's best there
PLANNERS: dict[str, dict[str, Any]] = {
    "paired 100": {"agent": "paired"},
    "AUPO 100": _BEST_AT_100,
    "paired 500": {"agent": "paired", "iterations": 500},
    "AUPO 500": {"iterations": 500},
    "MCTS": {"agent": "mcts"},
    "MCTS with pairing": {"agent": "mcts", "pairing": True},
    "AUPO with pairing": _BEST_AT_100 | {"pairing": True},
}
_MAIN = list(PLANNERS)[:4]
_TARGETS = [("paired 100", "AUPO 100"), ("paired 100", "AUPO 500"), ("paired 500", "AUPO 500")]
_PARTS = [
    ("AUPO 100", "MCTS"),
    ("MCTS with pairing", "MCTS"),
    ("AUPO with pairing", "MCTS with pairing"),
    ("paired 100", "MCTS with pairing"),
]
_ONE_STEP_FACTOR = 16  # one-step episodes are noisy and cheap, so more are played


def interval(values: Any) -> tuple[float, float]:
    return float(np.mean(values)), half_width_99(np.std(values, ddof=1), len(values))


def mean_cell(returns: Returns, planner: str) -> str:
    return "{:.4g} ± {:.3g}".format(*interval(returns[planner]))


def difference_cell(returns: Returns, ours: str, theirs: str) -> str:
    gain, error = interval(np.subtract(returns[ours], returns[theirs]))
    return f"{gain:+.4g} ± {error:.3g}" + " ▲" * (gain > error) + " ▼" * (gain < -error)


def table(results: dict[str, Returns], columns: dict[str, Any], cell: Callable[..., str]) -> str:
    """`columns` gives the planners behind each heading. Unplayed ones are left out."""
    played = set.intersection(*map(set, results.values()))
    columns = {heading: names for heading, names in columns.items() if played >= set(names)}
    rows = [
        [domain, *(cell(returns, *names) for names in columns.values())]
        for domain, returns in results.items()
    ]
    lines = [["Domain", *columns], ["---", *["---:"] * len(columns)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if columns else ""


def records(results: dict[str, Returns]) -> Iterator[data_files.Record]:
    """`paired` is judged against AUPO at the same budget."""
    for domain, returns in results.items():
        for planner in (each for each in _MAIN if each in returns):
            (mean, error), rival = interval(returns[planner]), planner.replace("paired", "AUPO")
            verdict = ""
            if rival != planner and rival in returns:
                gain, margin = interval(np.subtract(returns[planner], returns[rival]))
                verdict = "better" if gain > margin else "worse" if gain < -margin else "level"
            yield {
                "domain": domain,
                "planner": planner,
                "episodes": len(returns[planner]),
                "mean_return": f"{mean:.4g}",
                "ci99": f"{error:.3g}",
                "against_aupo": verdict,
            }


@click.command(help=__doc__)
@click.argument("domains", metavar="[DOMAIN]...", nargs=-1)
@click.option("--planner", "planners", type=click.Choice(list(PLANNERS)), multiple=True)
@click.option("--episodes", type=click.IntRange(min=2), default=2048, show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=7, show_default=True)
@click.option(
    "--save",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A JSON file of returns. Those in it are not played again.",
)
@data_files.csv_option
def main(
    domains: tuple[str, ...],
    planners: tuple[str, ...],
    episodes: int,
    seed: int,
    save: Path | None,
    data_file: Path | None,
) -> None:
    saved = json.loads(save.read_text()) if save and save.exists() else {}
    results = {}
    for name in domains or paper_domains():
        domain = jaxupo.make(name)
        count = episodes * (_ONE_STEP_FACTOR if domain.horizon == 1 else 1)
        returns = results[name] = saved.setdefault(f"{name}, {episodes} episodes, seed {seed}", {})
        for planner in (each for each in planners or PLANNERS if each not in returns):
            result = jaxupo.evaluate(domain, episodes=count, seed=seed, **PLANNERS[planner])
            returns[planner] = result.returns.tolist()
            if save:
                save.write_text(json.dumps(saved))
    data_files.write(data_file, list(records(results)))
    tables = [table(results, {name: [name] for name in _MAIN}, mean_cell)]
    for pairs in (_TARGETS, _PARTS):
        tables.append(table(results, {" − ".join(pair): pair for pair in pairs}, difference_cell))
    click.echo("\n\n".join(filter(None, tables)))


if __name__ == "__main__":
    prepare_process()
    main()
