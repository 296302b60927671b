"""The 2018 competition's instances and RecSim: how soon does planning start, and is play legal?

    python -m scripts.rddl_large results/rddl-large --csv docs/data/rddl-large.csv

Each instance gets a process of its own. It is loaded, the planner is compiled, and then it plays
some steps in pyRDDLGym's simulator, which checks every action. The times include the imports of
pyRDDLGym, and the peak memory is read before the simulator is built.

Each result is kept in the folder, so an interrupted run goes on where it stopped.
"""

import concurrent.futures
import json
import multiprocessing
import re
import resource
import sys
import time
from pathlib import Path
from typing import Any

import click

from scripts import data_files
from scripts.competitions import NAMES_2018

HEADER = ("Instance", "Actions", "Load (s)", "First decision (s)", "Peak (GB)", "pyRDDLGym")
INSTANCES = [(f"{name}_ippc2018", at) for name in NAMES_2018 for at in range(1, 21)]
INSTANCES += [("RecSim_ippc2023", at) for at in (1, 3, 5)]


def measure(problem: str, instance: int, form: str, steps: int, options: Any) -> dict[str, Any]:
    """For a new process, in which nothing has been imported or compiled yet."""
    import jax
    import numpy as np

    import jaxupo
    from jaxupo.actions import vectors

    began = time.perf_counter()
    try:
        domain = jaxupo.make(f"rddl:{problem}", instance=instance, actions=form)
    except jaxupo.JaxupoError as error:
        reason = str(error).rpartition(".rddl: ")[2]
        return {"load": time.perf_counter() - began, "peak": peak_gigabytes(), "refused": reason}
    load, key = time.perf_counter() - began, jax.random.key(0)
    planner = jaxupo.planner(domain, **options)
    plan, start = jax.jit(planner), domain.reset(key)
    memory = planner.empty_memory(start)
    jax.block_until_ready(plan(key, start, np.int32(domain.horizon), None, memory))
    size = domain.num_actions or f"D = {vectors.size(domain.action_space):,}"
    result = {"actions": size, "load": load, "first": time.perf_counter() - began}
    result["peak"] = peak_gigabytes()
    return result | {"verdict": verdict(problem, instance, domain, plan, memory, steps)}


def verdict(problem: str, instance: int, domain: Any, plan: Any, memory: Any, steps: int) -> str:
    import jax
    import numpy as np

    from jaxupo.rddl.parsing import sources
    from scripts.rddl_survey import Reference

    reference, steps = Reference(sources.find(problem, instance)), min(steps, domain.horizon)
    for step in range(steps):
        state, left = domain.make_state(**reference.state()), np.int32(domain.horizon - step)
        decision = plan(jax.random.key(step), state, left, None, memory)
        name, memory = domain.action_name(decision.action), decision.memory
        if not decision.legal or not reference.allows(name):
            return f"ILLEGAL at step {step + 1}: {name}"
        if reference.step(name)[1]:
            return f"{step + 1} legal"
    return f"{steps} legal"


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def record(name: str, result: dict[str, Any]) -> data_files.Record:
    first = f"{result['first']:.1f}" if "first" in result else ""
    cells = name, result.get("actions", "refused"), f"{result['load']:.1f}", first
    last = f"{result['peak']:.2f}", result.get("verdict") or result["refused"]
    return dict(zip(HEADER, map(str, (*cells, *last)), strict=True))


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--only", default="", help="A regular expression, on names such as RecSim_ippc2023-3."
)
@click.option("--actions", default="auto", show_default=True, help="As for jaxupo.make.")
@click.option("--agent", help="By default the domain's.")
@click.option("--seconds", default=0.05, show_default=True, help="For each decision.")
@click.option("--steps", default=20, show_default=True, help="That the simulator checks.")
@data_files.csv_option
def main(
    folder: Path, only: str, actions: str, agent: str, seconds: float, steps: int, data_file: Any
) -> None:
    records = []
    folder.mkdir(parents=True, exist_ok=True)
    options = {"seconds": seconds} | ({"agent": agent} if agent else {})
    click.echo(f"| {' | '.join(HEADER)} |\n|---|--:|--:|--:|--:|---|")
    for problem, instance in INSTANCES:
        if not re.search(only, name := f"{problem}-{instance}"):
            continue
        path = folder / f"{name}-{actions}-{agent or 'default'}-{seconds}-{steps}.json"
        if not path.exists():
            context = multiprocessing.get_context("spawn")
            with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                job = pool.submit(measure, problem, instance, actions, steps, options)
                path.write_text(json.dumps(job.result()))
        records.append(record(name, json.loads(path.read_text())))
        click.echo(f"| {' | '.join(records[-1].values())} |")
    data_files.write(data_file, records)


if __name__ == "__main__":
    main()
