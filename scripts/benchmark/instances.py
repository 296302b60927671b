"""The domains of IPPC 2018 by instance: the time of an iteration beside the size of the model."""

import time

import jaxupo
from jaxupo.agents import make_settings
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.rddl.ground import terms
from jaxupo.rddl.ground.problem import ground_problem, quiet
from jaxupo.rddl.parsing import reading, sources
from scripts.benchmark import models, throughput, timing
from scripts.benchmark.timing import Row

INSTANCES = (1, 5, 10, 15, 20)
# Those that every release can load, as the command's arguments.
LISTED = [f"rddl:{x}_ippc2018 --instance 5" for x in models.NAMES_2018 if x != "Manufacturer"]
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
    evaluator.compile(actor := PlanningActor(domain, settings))
    ready = time.perf_counter() - began
    turns: list[float] = []
    while len(turns) < _TURNS and time.perf_counter() - began - ready < 3:
        turns.append(timing.seconds_an_iteration(evaluator, actor, _EPISODES))
    return {
        "actions": domain.num_actions,
        "expressions": ground_expressions(problem, instance),
        "iteration": min(turns),
        "ready": ready,
    }
