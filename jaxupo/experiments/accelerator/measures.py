"""What a check measures on a device. Each function is a trial, with a process of its own."""

import contextlib
import logging.handlers
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxupo.agents import make_settings
from jaxupo.compiler.rewriting.rounding import exact_quotient
from jaxupo.evaluation import chunks
from jaxupo.evaluation.episodes import evaluate
from jaxupo.evaluation.evaluator import Evaluator
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.experiments.accelerator.problems import ITERATIONS, PROBLEMS, sysadmin
from jaxupo.experiments.accelerator.trials import await_turn
from jaxupo.learning.learner import learn
from jaxupo.planning import planner

SECONDS = 0.2  # of a timed decision
_REPEATED, _MANY_ITERATIONS = 256, 2000  # searches, with batches wider than a GPU's warp
_LEARNING_STEPS = 2**18
_MOST_ON_A_CPU = 64  # episodes, in place of a full chunk, which would take it minutes

Measured = dict[str, Any]


def played(problem: str, agent: str, episodes: int) -> Measured:
    """The returns, and how a second run from the cache went."""
    options: Any = {"agent": agent, "iterations": ITERATIONS, "episodes": episodes, "cache": True}
    first = evaluate(PROBLEMS[problem](), **options).returns
    with _cache_misses() as misses:
        second = evaluate(PROBLEMS[problem](), **options).returns
    return {"returns": first.tolist(), "changed": int((first != second).sum()), "misses": misses}


def changed_values(problem: str, agent: str) -> int:
    """Of the root's means and variances, between two runs of some long searches."""
    domain, keys = PROBLEMS[problem](), jax.random.split(jax.random.key(0), _REPEATED)
    plan = planner(domain, _MANY_ITERATIONS, agent=agent)
    search = jax.jit(jax.vmap(lambda key: plan(key, domain.reset(key)).statistics))
    differences = jax.tree.map(lambda a, b: int((a != b).sum()), search(keys), search(keys))
    return sum(jax.tree.leaves(differences))


def learned(episodes: int) -> Measured:
    """As `played`, for a policy."""
    domain = sysadmin()
    policy = learn(domain, steps=_LEARNING_STEPS, cache=True)
    with _cache_misses() as misses:
        again = learn(domain, steps=_LEARNING_STEPS, cache=True)
    pairs = zip(jax.tree.leaves(policy), jax.tree.leaves(again), strict=True)
    return {
        "returns": evaluate(domain, policy=policy, episodes=episodes).returns.tolist(),
        "changed": sum(int(np.sum(first != second)) for first, second in pairs),
        "misses": misses,
    }


@contextlib.contextmanager
def _cache_misses() -> Iterator[list[str]]:
    """Afterwards the list holds the cache's warnings, and a line for each program compiled."""
    logger, handler = logging.getLogger("jaxupo"), logging.handlers.BufferingHandler(1000)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    misses: list[str] = []
    with warnings.catch_warnings(record=True) as warned:
        yield misses
    if handler.buffer:
        misses += [str(each.message) for each in warned]
        misses += [record.getMessage() for record in handler.buffer]


def timed(agent: str) -> Measured:
    """The mean time and iterations of decisions with `seconds`, once its timer has settled."""
    domain = sysadmin()
    actor = PlanningActor(domain, make_settings(agent, seconds=SECONDS))
    evaluator = Evaluator(domain, 1, devices=jax.local_devices()[:1])
    evaluator.compile(actor)
    await_turn()
    result = [evaluator.play(actor, range(1), seed=0) for _ in range(2)][1]
    return {"seconds": result.run_seconds / result.decisions, "iterations": result.iterations}


def wrong_quotients() -> int:
    """Of RDDL's divisions, for small whole numbers and for floats of many sizes."""
    whole = np.indices((512, 512)).reshape(2, -1) + 1
    real = np.random.default_rng(0).lognormal(0, 8, (2, 2**18))
    above, below = np.concatenate([whole, real], axis=1).astype(np.float32)
    return int((jax.jit(exact_quotient)(above, below) != above / below).sum())


def full_chunk(problem: str, agent: str, _copy: int = 0) -> Measured:
    """It plays as many episodes at once as the device is given by default."""
    domain, device = PROBLEMS[problem](), jax.local_devices()[0]
    actor = PlanningActor(domain, make_settings(agent, iterations=4 * ITERATIONS))
    episodes = chunks.largest_chunk(device, actor.workload(True), chunks.state_bytes(domain))
    episodes = min(episodes, _MOST_ON_A_CPU) if device.platform == "cpu" else episodes
    evaluator = Evaluator(domain, episodes, devices=[device])
    evaluator.play(actor, range(episodes), seed=0)
    return {"share": evaluator.compile(actor).bytes / chunks.allowed_bytes(device)}


def rates(batches: list[int]) -> Measured:
    """AUPO's decisions a second for each batch, and the returns of the first."""
    domain, results = sysadmin(), []
    actor = PlanningActor(domain, make_settings("aupo", iterations=ITERATIONS))
    evaluators = [Evaluator(domain, size, devices=jax.local_devices()[:1]) for size in batches]
    for evaluator in evaluators:
        evaluator.compile(actor)
    await_turn()
    for size, evaluator in zip(batches, evaluators, strict=True):
        evaluator.play(actor, range(size), seed=0)  # the first run also loads kernels
        results.append(evaluator.play(actor, range(size), seed=0))
    speeds = [each.decisions / each.run_seconds for each in results]
    return {"rates": speeds, "returns": results[0].returns.tolist()}
