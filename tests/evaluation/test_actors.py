"""The evaluator plays any actor, as a plain loop over episodes and steps would."""

import ast
import dataclasses
import logging
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo import evaluation
from jaxupo.actors import Actor, Info
from jaxupo.agents import make_settings
from jaxupo.compiler.rewriting.keys import threefry_key
from jaxupo.evaluation.evaluator import Evaluator, Job
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.problem.hashing import Stream

SEED, EPISODES = 7, range(3, 14)


def reset(key):
    return jax.random.randint(key, (), 0, 6)


def step(key, stock, order):
    """Whole numbers, so that sums are exact. A demand of 5 ends the episode."""
    demand = jax.random.randint(key, (), 0, 6)
    sold = jnp.minimum(stock + order, demand)
    return stock + order - sold, 3 * sold - order, demand == 5


SHOP = jaxupo.Domain(num_actions=4, horizon=10, discount=0.5, reset=reset, step=step)


@dataclasses.dataclass(frozen=True)
class OrderUpTo(Actor):
    level: int

    def act(self, key, state, steps_left, params, memory):
        return jnp.clip(jnp.minimum(self.level, steps_left) - state, 0, 3), None, Info()


class Tunable(OrderUpTo):
    def options(self):
        return np.int32(self.level)

    def with_options(self, options, timer=None):
        return Tunable(options)


class Remembering(Actor):
    """Its orders depend on every state so far, on its own draws, and on `params`."""

    def init(self, state):
        return {"total": state, "count": 0}

    def act(self, key, state, steps_left, params, memory):
        memory = {"total": 2 * memory["total"] + state, "count": memory["count"] + 1}
        order = (memory["total"] + params + jax.random.randint(key, (), 0, 2)) % 3
        return order, memory, Info(iterations=memory["count"])


def by_hand(actor, params=None, domain=SHOP):
    """Each episode's return and length."""
    results = []
    for episode in EPISODES:
        stream = Stream(jnp.uint32(0), jnp.uint32(SEED)).stirred().fold(episode)
        state = domain.reset(threefry_key(stream.fold(0)))
        memory, total = actor.init(state), 0.0
        for time in range(domain.horizon):
            world, own = (threefry_key(stream.fold(each).fold(time)) for each in (1, 2))
            action, memory, _ = actor.act(own, state, domain.horizon - time, params, memory)
            state, reward, done = domain.step(world, state, action)
            total += domain.discount**time * float(reward)
            if done:
                break
        results.append((total, time + 1))
    return results


def played(actor, params=None, domain=SHOP, **options):
    return Evaluator(domain, len(EPISODES), **options).play(actor, EPISODES, SEED, params)


def pairs(result):
    return list(zip(result.returns, result.lengths, strict=True))


def test_a_rule_plays_as_in_a_plain_loop():
    expected = by_hand(OrderUpTo(4))
    assert len({length for _, length in expected}) > 3
    assert pairs(played(OrderUpTo(4))) == expected != by_hand(OrderUpTo(2))


@pytest.mark.parametrize("chunk_size", [None, 4])
def test_a_memory_is_carried_through_each_episode_and_no_further(chunk_size):
    result = played(Remembering(), np.int32(1), chunk_size=chunk_size)
    assert pairs(result) == by_hand(Remembering(), 1)
    counted = (result.lengths * (result.lengths + 1) / 2).sum()
    assert result.iterations == counted / result.decisions


def test_a_rule_plays_in_an_action_space():
    space = jaxupo.Box(0, 3, (), np.int32)
    domain = dataclasses.replace(SHOP, num_actions=None, action_space=space)
    assert pairs(played(OrderUpTo(4), domain=domain)) == by_hand(OrderUpTo(4))


def test_a_planner_meets_the_same_scenarios_as_a_rule():
    def fate(key, stock, order):
        after, reward, done = step(key, stock, 0)
        return after + 2, reward - 100 * (order != 3), done

    class Best(Actor):
        def act(self, key, state, steps_left, params, memory):
            return jnp.int32(3), None, Info()

    domain = dataclasses.replace(SHOP, step=fate)
    planner = PlanningActor(domain, make_settings("mcts", iterations=8, lookahead=1))
    assert pairs(played(planner, domain=domain)) == by_hand(Best(), domain=domain)


def test_jobs_with_their_own_options_play_together():
    jobs = [Job(Tunable(level), EPISODES, SEED) for level in (2, 4)]
    results = Evaluator(SHOP, 2 * len(EPISODES), mixed=True).play_together(jobs, None, float)
    assert list(map(pairs, results)) == [by_hand(OrderUpTo(level)) for level in (2, 4)]


def test_one_evaluator_tells_its_actors_apart():
    evaluator = Evaluator(SHOP, len(EPISODES))
    for level in (2, 4):
        assert pairs(evaluator.play(OrderUpTo(level), EPISODES, SEED)) == by_hand(OrderUpTo(level))


def test_a_rule_is_found_in_the_cache_by_what_it_does(tmp_path, monkeypatch, caplog):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    caplog.set_level(logging.INFO, "jaxupo")
    for actor in (OrderUpTo(2), OrderUpTo(4), Tunable(2), Remembering()):
        assert pairs(played(actor, np.int32(1), cache=True)) == by_hand(actor, 1)
    assert len(caplog.messages) == 4
    for actor in (OrderUpTo(2), Tunable(4), Remembering()):
        assert pairs(played(actor, np.int32(2), cache=True)) == by_hand(actor, 2)
    assert len(caplog.messages) == 4


@pytest.mark.parametrize(
    "name", ["evaluator", "rounds", "program", "chunks", "caching", "contents", "reuse"]
)
def test_playing_knows_nothing_of_planners(name):
    source = (Path(evaluation.__file__).parent / f"{name}.py").read_text(encoding="utf-8")
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)]
    words = {word for node in imports for word in node.module.split(".")}
    assert not words & {"agents", "settings", "search", "decision", "planning", "planning_actor"}
