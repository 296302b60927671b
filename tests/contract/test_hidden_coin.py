"""Nothing that acts reads the hidden state: no fair player can call this coin, nor think it can."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo import Belief, JaxupoError
from jaxupo.agents import AGENTS

KEY = jax.random.key(0)
SPACES = {
    "listed": jaxupo.Discrete(2),
    "box": jaxupo.Box(0.0, 1.0),
    "factored": jaxupo.MultiBinary(1),
}
HONEST = [name for name, agent in AGENTS.items() if "observe" not in agent.refuses]
EPISODES, STEPS = 128, 4


def coin(kind="listed", **more):
    """A right call pays 1 and a wrong one −1. So a player who saw the rewards would learn it."""

    def step(key, state, action):
        reward = state["coin"] * (2 * jnp.sum(action) - 1)
        return state | {"time": state["time"] + 1}, reward, False

    return jaxupo.Domain(
        action_space=SPACES[kind],
        horizon=STEPS,
        reset=lambda key: {"coin": jax.random.rademacher(key, (), jnp.float32), "time": 0},
        step=step,
        observe=lambda key, state, action: jax.random.bernoulli(key),
        particles=512,
        **more,
    )


def assert_is_fair(result):
    assert abs(result.mean_return) < 3 * STEPS / np.sqrt(EPISODES)


def cases():
    for agent in HONEST:
        for kind in SPACES if agent in ("paired", "mpc") else ["listed"]:
            is_quick = (agent, kind) == ("paired", "listed")
            yield pytest.param(agent, kind, marks=[] if is_quick else [pytest.mark.thorough])


@pytest.mark.parametrize(("agent", "kind"), list(cases()))
def test_no_agent_calls_it_or_expects_to(agent, kind):
    options = {"iterations": 600, "memory": True} if AGENTS[agent].search else {}
    result = jaxupo.evaluate(coin(kind), episodes=EPISODES, agent=agent, record=True, **options)
    assert_is_fair(result)
    if options:  # to read it in the later steps alone would be worth 3
        assert abs(result.trace.values[:, 0].mean()) < 0.6


@pytest.mark.parametrize("agent", sorted(set(AGENTS) - set(HONEST)))
def test_the_others_refuse(agent):
    with pytest.raises(JaxupoError, match=r"cannot plan in a domain with observe.*paired"):
        jaxupo.planner(coin(), agent=agent)


@pytest.mark.thorough
def test_no_learned_policy_calls_it_alone_or_as_a_guide():
    domain = coin()
    policy = jaxupo.learn(domain, steps=50_000)
    assert_is_fair(jaxupo.evaluate(domain, episodes=EPISODES, policy=policy))
    guided = jaxupo.evaluate(domain, episodes=EPISODES, guide=policy, iterations=600, record=True)
    assert_is_fair(guided)
    assert abs(guided.trace.values[:, 0].mean()) < 0.6


def test_a_rule_gets_only_a_belief():
    def rule(key, belief):
        assert belief.known["coin"] is None
        return (belief.particles["coin"][0] > 0).astype(int)

    assert_is_fair(jaxupo.evaluate(coin(), episodes=EPISODES, policy=rule))


@pytest.mark.parametrize("guide", ["rollout_policy", "prior"])
def test_a_guide_may_not_read_a_particle(guide):
    def peek(*arguments):
        return arguments[-2].particles["coin"][:2]

    with pytest.raises(JaxupoError, match="reads the belief's particles"):
        jax.eval_shape(jaxupo.planner(coin(), **{guide: peek}), KEY, Belief.start(coin(), KEY))


@pytest.mark.parametrize(
    "changes",
    [
        {"legal_actions": lambda state: jnp.array([-1, 1]) == state["coin"]},
        {"action_space": jaxupo.Box(0, lambda state: state["coin"] + 1, ())},
        {"action_space": jaxupo.Box(0, 1), "is_legal": lambda state, x: x[0] > state["coin"]},
    ],
)
def test_a_mask_that_would_show_it_is_refused(changes):
    actions = {"num_actions": None} if "action_space" in changes else {}
    with pytest.raises(JaxupoError, match=r"legal depends on state\['coin'\], which is hidden"):
        jaxupo.evaluate(dataclasses.replace(coin(), **changes | actions), agent="random")


def test_a_mask_may_read_what_is_known():
    domain = coin(legal_actions=lambda state: jnp.arange(2) == state["time"] % 2)
    result = jaxupo.evaluate(domain, episodes=2, agent="random", record=True)
    assert result.trace.actions.tolist() == [[0, 1, 0, 1]] * 2


def test_a_model_that_sees_the_state_is_refused():
    with pytest.raises(JaxupoError, match="model's observations are the whole states"):
        jaxupo.evaluate(coin(), model=dataclasses.replace(coin(), observe=None))
