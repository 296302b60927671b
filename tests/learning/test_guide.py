"""A search keeps to a learned policy, unless it finds better."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.agents import AGENTS
from jaxupo.learning.weights import first_weights

SEARCHES = [name for name, agent in AGENTS.items() if agent.search]
KEY, STEPS = jax.random.key(0), 12


def timely(domain):
    """Set by hand: action 1 (or a push of 1) in the last step, and 0 (or −1) before that."""
    weights = first_weights(domain, np.zeros(0, np.int32), np.random.default_rng(0))
    first, second, last = jax.tree.map(np.zeros_like, weights.actor)
    first.weights[0, -8], second.weights[0, 0] = 1, 1  # the ramp that is 0 only in the last step
    if domain.action_space is None:
        last.weights[0, 0], last.bias[1] = 2, 1
    else:
        last.weights[0, 0], last.bias[0] = -2, 1
    encoding = weights.encoding._replace(gain=np.float32(1))
    own = {"encoding": encoding, "actor": (first, second, last)}
    return jaxupo.Policy(domain, weights._replace(temperature=np.float32(0), **own))


def waiting(**fields):
    """Only waiting to the last step and then acting pays. Any other play ends with a little."""

    def step(key, day, action):
        is_last = day == STEPS - 1
        if "action_space" in fields:
            action = jnp.where(jnp.abs(action) > 0.99, action > 0, 2)
        is_right = action == is_last
        return day + 1, jnp.where(is_right, 10.0 * is_last, 1), ~is_right

    return jaxupo.Domain(horizon=STEPS, lookahead=3, reset=lambda key: 0, step=step, **fields)


def marked(agent):
    return pytest.param(agent, marks=() if agent == "paired" else pytest.mark.thorough)


@pytest.mark.parametrize("agent", [*map(marked, SEARCHES)])
def test_it_keeps_to_a_policy_whose_gain_is_far_off_and_needs_the_time(agent):
    domain = waiting(num_actions=4)
    result = jaxupo.evaluate(domain, agent=agent, iterations=64, guide=timely(domain), episodes=4)
    assert (result.returns == 10).all()


@pytest.mark.thorough
@pytest.mark.parametrize("agent", ["mpc", "paired"])
def test_likewise_with_real_actions(agent):
    domain = waiting(action_space=jaxupo.Box(-1, 1, ()))
    result = jaxupo.evaluate(domain, agent=agent, iterations=256, guide=timely(domain), episodes=2)
    assert (result.returns == 10).all()


@pytest.mark.thorough
@pytest.mark.parametrize("agent", ["aupo", "graph"])
def test_it_leaves_a_policy_for_a_clear_gain(agent):
    def step(key, day, action):
        return day + 1, (action == 2) + 0.3 * jax.random.normal(key), False

    domain = dataclasses.replace(waiting(num_actions=3), horizon=3, step=step)
    plan = jaxupo.planner(domain, 600, agent=agent, guide=timely(domain), memory=agent == "graph")
    assert jax.jit(plan)(KEY, 0).action == 2


@pytest.mark.thorough
def test_its_value_follows_a_short_look_ahead():
    domain = waiting(num_actions=2)
    policy = timely(domain)
    trend = policy.weights.trend._replace(offset=np.float32(7))
    policy = jaxupo.Policy(domain, policy.weights._replace(trend=trend))
    explanation = jaxupo.explain(domain, 0, agent="mpc", lookahead=2, guide=policy)
    assert explanation.decision.q_values.tolist() == [7, 1]


def test_auto_is_then_the_default():
    domain = waiting(num_actions=2)
    assert "of graph" in repr(jaxupo.planner(domain, 5000, guide=timely(domain)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"guide": lambda key, state: 0}, "guide must be a Policy.*rollout_policy"),
        ({"guide": timely(waiting(num_actions=3))}, "3 actions where custom has 2"),
        ({"rollout_policy": lambda key, state, params: 0}, "A guide plays the rollouts"),
        ({"policy": lambda key, state: 0}, "takes no guide"),
    ],
)
def test_what_cannot_guide_is_refused(arguments, message):
    domain = waiting(num_actions=2)
    with pytest.raises(jaxupo.JaxupoError, match=message):
        jaxupo.evaluate(domain, **{"guide": timely(domain)} | arguments)


@pytest.mark.thorough
def test_a_timed_mpc_leaves_a_policy_even_if_the_time_holds_one_batch():
    domain = dataclasses.replace(
        waiting(action_space=jaxupo.Box(-1.0, 1.0, shape=())),
        step=lambda key, day, push: (day + 1, push, False),
    )
    plan = jaxupo.planner(domain, seconds=1e-4, guide=timely(domain))
    with warnings.catch_warnings(action="ignore"):  # of the time that it overruns
        decision = jax.block_until_ready(jax.jit(plan)(KEY, 0))
    assert decision.visits.min() >= 5
    assert decision.choice != 0  # the incumbent
