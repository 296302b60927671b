"""The domains of IPPC 2018 by instance: the time of an iteration beside the size of the model.

To run this part alone, on one core:

taskset -c 0 python -m scripts.benchmark.instances [NAME ...] [--instance NUMBER ...]
"""

import time

import click
import jax

import jaxupo
from jaxupo.adapters.rddl import reading, sources, terms
from jaxupo.adapters.rddl.problem import ground_problem, quiet
from jaxupo.agents import make_settings
from scripts.benchmark import models, throughput, timing
from scripts.benchmark.timing import Row

INSTANCES = (1, 5, 10, 15, 20)
_EPISODES, _HORIZON, _TURNS = 64, 20, 3


def ground_expressions(problem: str, instance: int) -> int:
    """The operations and reads of a step and its constraints, less what non-fluents decide."""
    with quiet():
        ground = ground_problem(reading.parse(sources.find(problem, instance)))
    rules = *ground.preconditions, *ground.invariants, *ground.terminations
    parts = terms.walk(*ground.cpfs.values(), ground.reward, *rules)
    return sum(part.size for part in parts if part.op not in ("const", "take"))


def measure(name: str, instance: int) -> Row:
    problem, settings = f"{name}_ippc2018", make_settings("paired", iterations=50)
    began = time.perf_counter()
    domain = jaxupo.make(f"rddl:{problem}", instance=instance, horizon=_HORIZON)
    evaluator = throughput.one_device(domain, _EPISODES)
    evaluator.compile(settings)
    ready = time.perf_counter() - began
    turns: list[float] = []
    while len(turns) < _TURNS and time.perf_counter() - began - ready < 3:
        turns.append(timing.seconds_an_iteration(evaluator, settings, _EPISODES))
    return {
        "actions": domain.num_actions,
        "expressions": ground_expressions(problem, instance),
        "iteration": min(turns),
        "ready": ready,
    }


def markdown(rows: dict[str, Row]) -> str:
    lines = [
        "| Instance | Listed actions | Ground expressions | An iteration, µs "
        "| For each expression, ns | Loading and compiling, s |",
        "| --- |" + " ---: |" * 5,
    ]
    for name, row in rows.items():
        cells = [
            f"{row['actions']:,}" if row["actions"] else "",
            f"{row['expressions']:,}",
            f"{1e6 * row['iteration']:.2f}",
            f"{1e9 * row['iteration'] / row['expressions']:.2f}",
            f"{row['ready']:.1f}",
        ]
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(models.NAMES_2018))
@click.option("--instance", "instances", type=click.IntRange(1, 20), multiple=True)
def main(names: tuple[str, ...], instances: tuple[int, ...]) -> None:
    rows = {}
    for name in names or models.NAMES_2018:
        for instance in instances or INSTANCES:
            try:
                rows[f"{name} {instance}"] = row = measure(name, instance)
                click.echo(f"{name} {instance}: {row}", err=True)
            except jaxupo.JaxupoError as error:
                click.echo(f"Skipped {name} {instance}. {error}", err=True)
            jax.clear_caches()
    click.echo(markdown(rows))


if __name__ == "__main__":
    main()
