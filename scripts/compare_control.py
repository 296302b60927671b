"""Planning with real actions on the 2023 competition's problems, as Markdown tables.

    python -m scripts.compare_control published control.json
    python -m scripts.compare_control textbook control.json
    python -m scripts.compare_control menu control.json

`published` holds `mpc` at 0.05 s a decision against the competition's planners, and `textbook`
against plain CEM and MPPI at that time. `menu` holds AUPO against MCTS at equal iterations. It pins
itself to one core. Results are kept in the file, so an interrupted run goes on.
"""

import csv
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import click
import jax

import jaxupo
from scripts import textbook
from scripts.compare_graph import Figures, Kept, keeping, line, played, tally

PUBLISHED = Path(__file__).parents[1] / "tests" / "reference" / "ippc2023.csv"
Row = dict[str, str]
_SECONDS = 0.05
_TEXTBOOK_EPISODES = 3  # for each of two methods and two look-aheads
_MENU = {"iterations": 200, "lookahead": 10}
_MENU_DOMAINS = ("HVAC", "PowerGen", "Reservoir", "UAV")  # those with rewards in every step
_MOST_HEAT = 100.0  # the published planners' HVAC had this limit, which rddlrepository's lacks


def load(problem: str, instance: str) -> jaxupo.Domain:
    domain = jaxupo.make(f"rddl:{problem}", instance=instance)
    if not problem.startswith("HVAC"):
        return domain
    space = dict(domain.action_space or {})
    space["heat-input"] = jaxupo.Box(-_MOST_HEAT, _MOST_HEAT, space["heat-input"].shape)
    return dataclasses.replace(domain, action_space=space)


def on_instance(row: Row, episodes: int) -> Figures:
    return played(load(row["problem"], row["instance"]), episodes, seconds=_SECONDS)


def rows(only: tuple[str, ...], instance: str | None = None) -> Iterator[tuple[str, Row]]:
    for row in csv.DictReader(PUBLISHED.read_text(encoding="utf-8").splitlines()):
        name = f"{row['problem'].partition('_')[0]} {row['instance']}"
        if name.startswith(only) and instance in (None, row["instance"]):
            yield name, row


def against_published(kept: Kept, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    yield "| Instance | `mpc` | Best at 1 s | | Best at any time | |\n|---|--:|--:|---|--:|---|"
    results = []
    for name, row in rows(only):
        quick = float(row["mean_return"]), float(row["std_return"]), int(row["episodes"])
        best = float(row["best_mean"]), float(row["best_std"]), int(row["episodes"])
        results.append((kept(name, on_instance, row, episodes), quick, best))
        yield line(name, *results[-1])
    yield tally("the best at 1 s", [(ours, quick) for ours, quick, _ in results])
    yield tally("the best at any time", [(ours, best) for ours, _, best in results])


def by_textbook(row: Row, method: str) -> Figures:
    """With whichever look-ahead earned more."""
    domain = load(row["problem"], row["instance"])
    keys = jax.random.split(jax.random.key(0), _TEXTBOOK_EPISODES)
    runs = [
        textbook.play(domain, textbook.UPDATES[method], steps, _SECONDS, keys)
        for steps in textbook.LOOKAHEADS
    ]
    return max((float(each.mean()), float(each.std(ddof=1)), len(each)) for each in runs)


def against_textbook(kept: Kept, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    yield "| Instance | `mpc` | CEM | | MPPI | |\n|---|--:|--:|---|--:|---|"
    ahead = 0
    for name, row in rows(only, "3"):
        ours = kept(name, on_instance, row, episodes)
        rivals = [kept(f"{name}, {each}", by_textbook, row, each) for each in textbook.UPDATES]
        ahead += all(ours[0] > rival[0] for rival in rivals)
        yield line(name, ours, *rivals)
    yield f"\nThe mean is higher than both on {ahead}."


def on_a_menu(row: Row, episodes: int, agent: str) -> Figures:
    return played(load(row["problem"], row["instance"]), episodes, agent=agent, **_MENU)


def against_mcts(kept: Kept, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    yield "| Instance | AUPO | MCTS | |\n|---|--:|--:|---|"
    results = []
    for name, row in (each for each in rows(only, "1") if each[0].startswith(_MENU_DOMAINS)):
        aupo, mcts = (kept(f"{name}, {x}", on_a_menu, row, episodes, x) for x in ("aupo", "mcts"))
        results.append((aupo, mcts))
        yield line(name, aupo, mcts)
    yield tally("MCTS", results)


TABLES = {"published": against_published, "textbook": against_textbook, "menu": against_mcts}


@click.command(help=__doc__)
@click.argument("table", type=click.Choice(list(TABLES)))
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--episodes", type=click.IntRange(min=2), help="By default 20, or 256 for menu.")
@click.option("--only", default="", help="The starts of rows' names, with commas between.")
def main(table: str, file: Path, episodes: int | None, only: str) -> None:
    episodes = episodes or (256 if table == "menu" else 20)
    for row in TABLES[table](keeping(file, episodes), episodes, tuple(only.split(","))):
        click.echo(row)


if __name__ == "__main__":
    main()
