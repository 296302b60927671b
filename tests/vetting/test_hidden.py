"""Environments whose two dials are drawn at the start. The first pays, and the second does not."""

import types

import jax
import jax.numpy as jnp
import pytest
from jax import random

import jaxupo


class Dials:
    default_params = types.SimpleNamespace(max_steps_in_episode=5)

    def __init__(self, observe, move=lambda key, dials: dials):
        self.observe, self.move = observe, move

    def action_space(self, params):
        return types.SimpleNamespace(n=2)

    def reset_env(self, key, params):
        keys = random.split(key, 4)
        state = {
            "paying": random.normal(keys[0], (3,)),
            "idle": random.normal(keys[1]),
            "rng": keys[2],
            "time": 0,
        }
        return self.observe(keys[3], state), state

    def step_env(self, key, state, action, params):
        moving, observing = random.split(key)
        paying = self.move(moving, state["paying"])
        state = state | {"paying": paying, "time": state["time"] + 1}
        reward = action * paying.sum() + random.normal(state["rng"])
        return self.observe(observing, state), state, reward, state["time"] >= 5, {}


def drift(key, dials):
    return dials + random.normal(key, (3,))


def arrivals(key, dials):
    return dials + random.poisson(key, 2.0, (3,))


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    "env",
    [
        Dials(lambda key, state: state["paying"][:2]),
        Dials(lambda key, state: state["paying"] + random.normal(key, (3,))),
        thorough(Dials(lambda key, state: state["idle"])),
        thorough(Dials(lambda key, state: state["paying"] * (state["time"] == 0))),
        thorough(Dials(lambda key, state: state["paying"][:2], drift)),
        thorough(Dials(lambda key, state: jnp.round(state["paying"][0]), arrivals)),
    ],
    ids=["some entries", "noisy", "none", "only at first", "drifting", "needs threefry"],
)
def test_one_that_hides_something_is_played_on_beliefs(env, caplog):
    with caplog.at_level("INFO", "jaxupo"):
        assert jaxupo.from_gymnax(env).observe is not None
    assert "hides state['paying']," in caplog.text
    assert jaxupo.from_gymnax(env, hidden=False).observe is None


@pytest.mark.parametrize(
    "env",
    [
        Dials(lambda key, state: (2 * state["paying"], random.normal(key)), drift),
        thorough(Dials(lambda key, state: state["paying"][::-1], arrivals)),
    ],
)
def test_a_time_a_key_and_what_never_pays_may_go_unseen(env):
    assert jaxupo.from_gymnax(env).observe is None
    assert jaxupo.from_gymnax(env, hidden=True).observe is not None


def test_traced_params_do_not_hide_it():
    def build(params):
        assert jaxupo.from_gymnax(Dials(lambda key, state: 0.0), params).observe is not None

    jax.eval_shape(build, 1.0)


@pytest.mark.thorough
def test_the_bits_of_memory_chain_are_remembered():
    pytest.importorskip("gymnax")
    domain = jaxupo.make("gymnax:MemoryChain-bsuite", num_bits=3)
    assert domain.observe is not None
    assert jaxupo.evaluate(domain, episodes=16, agent="auto").returns.tolist() == [1] * 16


@pytest.mark.thorough
def test_a_bandits_odds_must_be_found_out():
    pytest.importorskip("gymnax")
    domain = jaxupo.make("gymnax:BernoulliBandit-misc", horizon=10)
    rewards = jaxupo.evaluate(domain, episodes=64, agent="auto", record=True).trace.rewards
    assert rewards[:, 0].mean() < 0.7 and rewards[:, 5:].mean() > 0.8  # the arms pay 0.1 and 0.9


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:No particle")
def test_minesweeper_is_played_legally_and_without_the_mines():
    environments = pytest.importorskip("jumanji.environments")
    generator = environments.logic.minesweeper.generator.UniformSamplingGenerator(3, 3, 3)
    domain = jaxupo.from_jumanji(environments.Minesweeper(generator))
    result = jaxupo.evaluate(domain, episodes=32, iterations=30, record=True)
    assert 0.4 < result.trace.rewards[:, 0].mean() < 0.9
