"""The contract in a space that mixes kinds, with a bound by the state and a test of legality."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.agents import AGENTS
from tests.contract.programs import SEARCHING, as_parameters

SPACE = {
    "spend": jaxupo.Box(0.0, lambda state: state[0], shape=()),
    "gear": jaxupo.Discrete(3, start=-1),
    "lamps": jaxupo.Box(0, 1, (2,), bool),
}


def shop(scale, shift, odd):
    """Spending pays its root, so the stock is best spread evenly. Gear 1 and a lamp add to that.

    Both lamps at once are illegal. An action outside the rules pays NaN. The shift is on the last
    reward alone, since one on every reward inflates the paper's Global Std.
    """

    def step(key, state, action):
        stock, time = state
        spend, gear, lamps = action["spend"], action["gear"], action["lamps"]
        is_allowed = (spend >= 0) & (spend <= stock) & (jnp.abs(gear) <= 1) & ~lamps.all()
        reward = 4 * jnp.sqrt(spend) + gear + lamps.any() + 0.1 * jaxupo.Noise(key).normal(0)
        reward = scale * reward + shift * (time == 1) + jnp.where(gear == -1, odd, 0)
        return (stock - spend, time + 1), jnp.where(is_allowed, reward, jnp.nan), False

    return jaxupo.Domain(
        action_space=SPACE,
        is_legal=lambda state, action: ~action["lamps"].all(),
        horizon=2,
        reset=lambda key: (jnp.float32(2), jnp.int32(0)),
        step=step,
    )


@functools.cache
def compiled(agent):
    options = {"iterations": 2000, "memory": True} if agent in SEARCHING else {}

    def one(key, stock, steps_left, memory, *numbers):
        plan = jaxupo.planner(shop(*numbers), agent=agent, **options)
        return plan(key, (stock, jnp.int32(0)), steps_left, None, memory)

    shapes = jax.eval_shape(one, jax.random.key(0), 2.0, 2, None, 1.0, 0.0, 0.0).memory
    return jax.jit(one), jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def decide(agent, seed=0, stock=2, steps_left=2, memory=None, scale=1, shift=0, odd=0):
    plan, empty = compiled(agent)
    arguments = np.float32(stock), np.int32(steps_left), memory or empty
    return jax.device_get(plan(jax.random.key(seed), *arguments, *np.float32([scale, shift, odd])))


def regret(action, stock=2):
    """Against the optimum of two steps, which spends half in each."""
    spend = float(action["spend"])
    earned = 4 * spend**0.5 + 4 * (stock - spend) ** 0.5 + action["gear"] + action["lamps"].any()
    return 8 * (stock / 2) ** 0.5 + 2 - earned


@pytest.mark.parametrize("agent", as_parameters(AGENTS))
def test_every_action_is_legal_and_of_the_space(agent):
    for seed, (stock, steps_left) in enumerate([(2, 2), (0.001, 2), (0, 1), (500, 1), (2, 0)]):
        decision = decide(agent, seed, stock, steps_left)
        action = decision.action
        types = {name: (part.dtype.name, part.shape) for name, part in action.items()}
        assert types == {"spend": ("float32", ()), "gear": ("int32", ()), "lamps": ("bool", (2,))}
        assert decision.finite and decision.legal
        assert 0 <= action["spend"] <= np.float32(stock) and abs(action["gear"]) <= 1
        assert not action["lamps"].all() and not decision.menu["lamps"].all(axis=1).any()
        for name, entries in decision.menu.items():
            assert len(entries) == len(decision.q_values) == len(decision.groups)
            np.testing.assert_array_equal(entries[decision.choice], action[name])
    assert not decide(agent, stock=-1).legal  # the bounds are reversed there


@pytest.mark.parametrize("agent", as_parameters(SEARCHING))
@pytest.mark.parametrize("change", [{}, {"scale": 1e-6}, {"scale": 1e6}, {"shift": 1e3}], ids=str)
def test_the_choice_is_near_the_optimum(agent, change):
    decisions = [decide(agent, seed, **change) for seed in range(8)]
    has_menu = decisions[0].sequence is None  # of 32 samples, which leave a gap
    assert np.mean([regret(each.action) for each in decisions]) < (0.25 if has_menu else 0.02)


@pytest.mark.parametrize("agent", as_parameters(SEARCHING))
def test_a_search_goes_on_and_a_nan_is_reported_and_forgotten(agent):
    first = decide(agent)
    again = decide(agent, 1, memory=first.memory)
    if first.sequence is None:
        jax.tree.map(np.testing.assert_array_equal, again.menu, first.menu)
        assert again.visits.sum() > first.visits.sum()
    assert regret(again.action) < regret(first.action) + 0.2
    spoiled = decide(agent, odd=np.nan)
    assert not spoiled.finite and decide(agent, 1, memory=spoiled.memory).finite


def test_a_prior_is_refused():
    with pytest.raises(jaxupo.JaxupoError, match="prior gives a logit for each listed action"):
        jaxupo.planner(shop(1, 0, 0), prior=lambda state, params: jnp.zeros(2))


@pytest.mark.thorough
@pytest.mark.parametrize(("agent", "budget"), [("mpc", {"seconds": 0.2}), ("aupo", {})])
def test_a_leaf_value_a_discount_and_a_rollout_policy_work_together(agent, budget):
    """With the last step's exact value at a discount of 1/2, it is best to spend 4/5 at once."""
    domain = dataclasses.replace(shop(1, 0, 0), discount=0.5)
    thrifty = {"spend": 0.0, "gear": 1, "lamps": np.array([True, False])}
    plan = jaxupo.planner(
        domain,
        agent=agent,
        lookahead=1,
        leaf_value=lambda state, steps_left, params: 4 * jnp.sqrt(state[0]) + 2,
        rollout_policy=lambda key, state, params: thrifty,
        **budget or {"iterations": 2000},
    )
    key = jax.random.key(0)
    decision = jax.jit(plan)(key, domain.reset(key))
    spend = float(decision.action["spend"])
    earned = 4 * spend**0.5 + 2 * (2 - spend) ** 0.5 + decision.action["gear"]
    assert decision.finite and decision.action["lamps"].any()
    assert earned == pytest.approx(40**0.5 + 1, abs=0.02 if agent == "mpc" else 0.25)


@pytest.mark.parametrize("agent", ["mpc", "graph"])
@pytest.mark.thorough
def test_a_batch_can_be_mapped_over_a_mesh(agent):
    domain, each = shop(1, 0, 0), jax.sharding.PartitionSpec("devices")
    plan, mesh = jaxupo.planner(domain, 100, agent=agent), jax.make_mesh((1,), ("devices",))
    spends = jax.vmap(lambda key: plan(key, domain.reset(key)).action["spend"])
    mapped = jax.shard_map(spends, mesh=mesh, in_specs=each, out_specs=each)
    keys = jax.device_put(jax.random.split(jax.random.key(0), 2), jax.NamedSharding(mesh, each))
    assert jax.eval_shape(mapped, keys).shape == (2,)
