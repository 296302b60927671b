"""`auto` against other planners at equal time, as Markdown tables.

    python -m scripts.compare_timed prost timed.json --csv docs/data/prost.csv
    python -m scripts.compare_timed ippc2018 timed.json --csv docs/data/ippc2018.csv
    python -m scripts.compare_timed paper timed.json

`prost` plays 36 instances of 2011 and 2014 at PROST's 0.02 s a decision, and `ippc2018` 16 of 2018
at its 0.05 s. `paper` plays the paper's 15 domains in the time that AUPO takes for 2,000
iterations. It pins itself to one core. Results are kept in the file, so a stopped run goes on.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxupo
from scripts.comparing import (
    Figures,
    Kept,
    Line,
    Row,
    Table,
    command,
    evaluated,
    instances,
    paper_domains,
    played,
    tally,
)

_SEED = 2029  # of the competitions' episodes. Nothing was tuned on it.
_PUBLISHED_EPISODES = 20
_AUPO_ITERATIONS = 2000
_TIMED_DECISIONS = 200


class Run(NamedTuple):
    """Timed episodes.

    Attributes:
        but_last: The returns without the last step, which the published ones leave out.
        overrun: The mean time of a decision over the time that it was given.
    """

    whole: Figures
    but_last: Figures
    overrun: float
    agent: str


def timed_run(row: Row, episodes: int, seconds: float) -> Run:
    """No such episode ends early."""
    domain = jaxupo.make(f"rddl:{row['problem']}", instance=row["instance"])
    options: dict[str, Any] = {"agent": "auto", "seconds": seconds, "progress": False}
    result = jaxupo.evaluate(
        domain, episodes=episodes, seed=_SEED, record=lambda step: step.reward, **options
    )
    jax.clear_caches()
    rewards, overrun = result.trace.rewards, result.run_seconds / (result.decisions * seconds)
    whole, but_last = (
        _figures(each.sum(axis=1, dtype=float)) for each in (rewards, rewards[:, :-1])
    )
    return Run(whole, but_last, overrun, result.agent)


def _figures(returns: np.ndarray) -> Figures:
    return float(returns.mean()), float(returns.std(ddof=1)), len(returns)


def _prost(row: Row) -> Figures:
    return float(row["mean_return"]), float(row["std_return"]), int(row["episodes"])


def _timing(runs: list[Run]) -> str:
    overruns, agents = [run.overrun for run in runs], [run.agent for run in runs]
    picks = ", ".join(f"{name} on {agents.count(name)}" for name in sorted(set(agents)))
    return f"\nIt took {min(overruns):.2f} to {max(overruns):.2f} of its time, and picked {picks}."


def against_prost(kept: Kept, shown: Line, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    yield "| Instance | `auto` | PROST | |\n|---|--:|--:|---|"
    runs, quick, slow = [], [], []
    for name, row in instances("prost.csv", only):
        runs.append(run := Run(*kept(f"{name}, 0.02 s", timed_run, row, episodes, 0.02)))
        published = float(row["published_1s_mean"]), float(row["published_1s_std"])
        quick.append((run.whole, _prost(row)))
        slow.append((run.but_last, (*published, _PUBLISHED_EPISODES)))
        yield shown(name, dict(zip(("auto", "PROST"), quick[-1], strict=True)))
        yield shown(f"{name}, 39 steps", dict(zip(("auto", "PROST at 1 s"), slow[-1], strict=True)))
    yield from (tally("PROST", quick), tally("PROST at 1 s", slow), _timing(runs))


def against_2018(kept: Kept, shown: Line, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    """The floor is given without a spread, so it counts as exact."""
    yield "| Instance | `auto` | PROST or the floor | |\n|---|--:|--:|---|"
    runs, pairs = [], []
    for name, row in instances("ippc2018.csv", only):
        runs.append(run := Run(*kept(f"{name} of 2018", timed_run, row, episodes, 0.05)))
        rivals = {"floor": (float(row["floor_return"]), 0.0, episodes)}
        rivals |= {"PROST": _prost(row)} if row["episodes"] else {}
        higher = max(rivals, key=rivals.__getitem__)
        pairs.append((run.whole, rivals[higher]))
        yield shown(name, {"auto": run.whole, higher: rivals[higher]})
    yield from (tally("the higher of PROST and the floor", pairs), _timing(runs))


def rivals_on(domain: jaxupo.Domain, episodes: int) -> tuple[float, Figures, Figures]:
    """The seconds of one of AUPO's decisions, its returns, and those of `paired` in that time."""
    few = max(_TIMED_DECISIONS // domain.horizon, 2)
    alone = evaluated(domain, few, iterations=_AUPO_ITERATIONS, chunk_size=1)
    seconds = alone.run_seconds / alone.decisions
    # A batch with the iterations that it reaches alone gives the same returns, and far sooner.
    reached = round(evaluated(domain, few, agent="paired", seconds=seconds).iterations)
    return (
        seconds,
        played(domain, episodes, iterations=_AUPO_ITERATIONS),
        played(domain, episodes, iterations=reached, agent="paired"),
    )


def on_domain(domain: jaxupo.Domain, episodes: int, seconds: float) -> Figures:
    return played(domain, episodes, agent="auto", seconds=seconds)


def against_paper(kept: Kept, shown: Line, episodes: int, only: tuple[str, ...]) -> Iterator[str]:
    yield "| Domain | `auto` | AUPO | | `paired` | |\n|---|--:|--:|---|--:|---|"
    results = []
    for name in paper_domains(only):
        domain = jaxupo.make(name)
        seconds, *rivals = kept(f"{name}, rivals", rivals_on, domain, 2 * episodes)
        results.append((kept(name, on_domain, domain, episodes, seconds), *rivals))
        figures = dict(zip(("auto", "AUPO", "paired"), results[-1], strict=True))
        yield shown(f"{name}, {1e3 * seconds:.1f} ms", figures)
    yield tally("AUPO", [(ours, aupo) for ours, aupo, _ in results])
    yield tally("`paired`", [(ours, paired) for ours, _, paired in results])


TABLES: dict[str, tuple[Table, int]] = {
    "prost": (against_prost, 100),
    "ippc2018": (against_2018, 30),
    "paper": (against_paper, 128),
}


if __name__ == "__main__":
    command(__doc__, TABLES)()
