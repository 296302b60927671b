"""Many episodes at once on one device: against the authors, greedy MCTS and bare rollouts."""

import functools
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxupo
from jaxupo.actions import action_sets
from jaxupo.agents import make_settings
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.evaluation.evaluator import Evaluator
from jaxupo.evaluation.evaluator import Job as Episodes
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.host.devices import compiler_options
from jaxupo.problem.calls import as_state
from jaxupo.problem.hashing import Stream, below
from jaxupo.simulation.model import Model
from jaxupo.simulation.tracing import trace_model
from scripts.benchmark import timing
from scripts.benchmark.authors import Authors
from scripts.benchmark.timing import Job, Row

BUDGETS = (100, 500, 2000)
RIVALS = {100: ("mcts", "paired"), 2000: ("mcts",)}  # timed beside AUPO, by budget
_BARE_STEPS = 1000


def measure(name: str, episodes: int, authors: Authors | None) -> Row:
    domain = jaxupo.make(name)
    episodes = episode_count(episodes, domain.horizon)
    evaluator = one_device(domain, episodes)
    row: Row = {"domain": name}
    for budget in BUDGETS:
        actor = PlanningActor(domain, make_settings(iterations=budget))
        result = evaluator.play(actor, range(episodes), seed=0)
        row[f"ours {budget}"] = result.run_seconds / result.decisions
        row[f"return {budget}"] = result.mean_return, result.ci99
        if authors is not None:
            row[f"authors {budget}"] = authors.seconds_per_decision(name, domain.horizon, budget)
        if budget == BUDGETS[0]:
            row["rollout"] = _bare_step(domain, episodes) * _mean_steps_left(result, domain.horizon)
        if budget in RIVALS:
            row |= _beside_aupo(evaluator, domain, budget, episodes)
    return row


def one_device(domain: jaxupo.Domain, episodes: int) -> Evaluator:
    return Evaluator(domain, episodes, devices=jax.local_devices()[:1])


def episode_count(episodes: int, horizon: int) -> int:
    """One-step episodes are played in greater number, to fill the clock."""
    return episodes * (32 if horizon == 1 else 1)


def one_round(evaluator: Evaluator, actor: PlanningActor, episodes: int) -> Job:
    """One decision in each episode, from the first state with half the horizon to go."""
    program = evaluator.compile(actor)
    jobs = [Episodes(actor, range(episodes), 0)]
    block = program.start(
        *evaluator.entries(jobs, range(min(episodes, program.size)), program.size)[0]
    )
    shared = actor.options(), None
    times = actor.domain.horizon // 2 + np.arange(2, dtype=np.int32)
    job = functools.partial(program.play_rounds, block, times, shared)
    jax.block_until_ready(job())
    return job


def _beside_aupo(evaluator: Evaluator, domain: jaxupo.Domain, budget: int, episodes: int) -> Row:
    jobs = {
        agent: one_round(
            evaluator, PlanningActor(domain, make_settings(agent, iterations=budget)), episodes
        )
        for agent in ("aupo", *RIVALS[budget])
    }
    seconds = timing.in_turns(jobs, seconds=3, at_least=11)
    return {
        f"{agent} over aupo {budget}": timing.median_ratio(seconds[agent], seconds["aupo"])
        for agent in RIVALS[budget]
    }


def _mean_steps_left(result: jaxupo.Evaluation, horizon: int) -> float:
    lengths = result.lengths
    return float((lengths * (horizon - (lengths - 1) / 2)).sum() / lengths.sum())


def _bare_step(domain: jaxupo.Domain, lanes: int) -> float:
    """Seconds for one step of one random rollout, with no tree and no end of episode."""

    def roll_out(inputs: tuple[Stream, Any], model: Model) -> jax.Array:
        stream, state = inputs

        def step(time: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
            bits, count = stream.bits(time), domain.num_actions
            if model.legal is None:
                action = below(bits, count)
            else:
                action = action_sets.draw(bits, model.legal(carry[0]), count)
            state, reward, _ = model.step(stream.offset(time), carry[0], action)
            return state, carry[1] + reward

        return jax.lax.fori_loop(0, _BARE_STEPS, step, (state, jnp.zeros(stream.low.shape)))[1]

    def one_lane(key: jax.Array) -> jax.Array:
        model, state = trace_model(domain, as_state(domain.reset(key)))
        return over_lanes(roll_out, (Stream.from_key(key), state), model)

    keys = jax.random.split(jax.random.key(0), lanes)
    job = timing.compiled(jax.vmap(one_lane), keys, **compiler_options(jax.local_devices()))
    return statistics.median(timing.in_turns({"": job}, seconds=0.2)[""]) / lanes / _BARE_STEPS


def growth(episodes: int) -> Row:
    """What an iteration costs in a tree ten times the size."""
    domain = jaxupo.make("sysadmin")
    evaluator = one_device(domain, episodes)
    jobs = {
        str(budget): one_round(
            evaluator, PlanningActor(domain, make_settings(iterations=budget)), episodes
        )
        for budget in (1000, 10_000)
    }
    seconds = timing.in_turns(jobs, seconds=0)
    return {"ratio": timing.median_ratio(seconds["10000"], seconds["1000"]) / 10}
