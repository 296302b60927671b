"""The contract in a factored space, with masks by the state and a test that rules out the no-op."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.agents import AGENTS
from tests.contract.programs import SEARCHING, TWINS, as_parameters

PAYS, MODE_PAYS = np.float32([1, 5, -2, 4, 3]), np.float32([1, -3, 2, 0])
SPACE = {
    "sell": jaxupo.MultiBinary(5, mask=lambda state: state[0]),
    "mode": jaxupo.MultiDiscrete([4], mask=lambda state: (jnp.arange(4) != 2 * state[1])[None]),
}


def is_legal(state, action):
    return (action["sell"].sum() >= 1) & (action["sell"].sum() <= 2)


def market(scale, shift, odd):
    """Each item sells once, and for half in the second step. An illegal action pays NaN."""

    def step(key, state, action):
        (stock, time), sold, mode = state, action["sell"] > 0, action["mode"][0]
        is_allowed = is_legal(state, action) & (stock | ~sold).all() & (mode != 2 * time)
        reward = (PAYS * sold).sum() / (1 + time) + jnp.asarray(MODE_PAYS)[mode]
        reward = scale * (reward + 0.1 * jaxupo.Noise(key).normal(0)) + shift * (time == 1)
        reward += jnp.where(mode == 1, odd, 0)
        return (stock & ~sold, time + 1), jnp.where(is_allowed, reward, jnp.nan), False

    reset = lambda key: (jnp.ones(5, bool), jnp.int32(0))  # noqa: E731
    return jaxupo.Domain(action_space=SPACE, is_legal=is_legal, horizon=2, reset=reset, step=step)


@functools.cache
def compiled(agent):
    options = {"iterations": 2000, "memory": True} if agent in SEARCHING else {}

    def one(key, stock, steps_left, memory, *numbers):
        plan = jaxupo.planner(market(*numbers), agent=agent, **options)
        return plan(key, (stock, jnp.int32(0)), steps_left, None, memory)

    shapes = jax.eval_shape(one, jax.random.key(0), np.ones(5, bool), 2, None, 1.0, 0.0, 0.0).memory
    return jax.jit(one), jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def decide(agent, seed=0, stock=(1,) * 5, steps_left=2, memory=None, scale=1, shift=0, odd=0):
    plan, empty = compiled(agent)
    arguments = np.array(stock, bool), np.int32(steps_left), memory or empty
    return jax.device_get(plan(jax.random.key(seed), *arguments, *np.float32([scale, shift, odd])))


def regret(action):
    """By enumeration of both steps' sales."""
    sales = [set(x) for count in (1, 2) for x in itertools.combinations(range(5), count)]

    def worth(first):
        later = max(PAYS[list(second)].sum() for second in sales if not first & second)
        return PAYS[list(first)].sum() + later / 2

    own = worth(set(np.flatnonzero(action["sell"]))) + MODE_PAYS[action["mode"][0]]
    return max(map(worth, sales)) + MODE_PAYS[1:].max() - own


# The twins differ from `aupo` only in what test_spaces.py covers.
EVERY = as_parameters(agent for agent in AGENTS if agent not in TWINS)
THOSE_THAT_SEARCH = [each for each in EVERY if each.values[0] in SEARCHING]


@pytest.mark.parametrize("agent", EVERY)
def test_every_action_is_legal_and_of_the_space(agent):
    cases = ([1, 1, 1, 1, 1], 2), ([1, 0, 1, 0, 1], 2), ([0, 0, 1, 0, 0], 1), ([0, 1, 1, 1, 1], 0)
    for seed, (stock, steps_left) in enumerate(cases):
        decision = decide(agent, seed, stock, steps_left)
        types = {name: (part.dtype.name, part.shape) for name, part in decision.action.items()}
        assert types == {"sell": ("int8", (5,)), "mode": ("int32", (1,))}
        assert decision.finite and decision.legal
        sales, modes = decision.menu["sell"], decision.menu["mode"]
        assert (sales <= stock).all() and set(sales.sum(axis=1)) <= {1, 2}
        assert set(modes.ravel()) <= {1, 2, 3}
        for name, entries in decision.menu.items():
            assert len(entries) == len(decision.q_values) == len(decision.groups)
            np.testing.assert_array_equal(entries[decision.choice], decision.action[name])
    assert not decide(agent, stock=[0] * 5).legal


@pytest.mark.parametrize("agent", THOSE_THAT_SEARCH)
@pytest.mark.parametrize("change", [{}, {"scale": 1e-6}, {"scale": 1e6}, {"shift": 1e3}], ids=str)
def test_the_choice_is_near_the_optimum(agent, change):
    decisions = [decide(agent, seed, **change) for seed in range(64)]
    has_menu = decisions[0].sequence is None  # of 32 samples, whose best falls short by 0.5
    assert np.mean([regret(each.action) for each in decisions]) < (0.75 if has_menu else 0.1)


@pytest.mark.parametrize("agent", THOSE_THAT_SEARCH)
def test_a_search_goes_on_and_a_nan_is_reported_and_forgotten(agent):
    first = decide(agent)
    assert regret(decide(agent, 1, memory=first.memory).action) <= regret(first.action) + 0.5
    spoiled = decide(agent, odd=np.nan)
    assert not spoiled.finite and decide(agent, 1, memory=spoiled.memory).finite


@pytest.mark.thorough
def test_explain_names_the_parts_and_shows_a_legal_plan():
    text = str(jaxupo.explain(market(1, 0, 0), iterations=3000))
    assert "Chosen: mode[0]=2 + sell[1] + sell[3]" in text and "2  sell[0] + sell[4]" in text


@pytest.mark.thorough
def test_a_factored_part_goes_with_a_box():
    def step(key, state, action):
        return state, jnp.asarray(MODE_PAYS)[action["mode"][0]] - (action["u"][0] - 0.3) ** 2, False

    space = {"mode": jaxupo.MultiDiscrete([4]), "u": jaxupo.Box(-1.0, 1.0)}
    domain = jaxupo.Domain(action_space=space, horizon=1, reset=lambda key: jnp.int32(0), step=step)
    action = jax.jit(jaxupo.planner(domain, 3000))(jax.random.key(0), jnp.int32(0)).action
    assert action["mode"] == 2 and action["u"] == pytest.approx(0.3, abs=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("agent", ["mpc", "aupo"])
def test_a_batch_can_be_mapped_over_a_mesh(agent):
    domain, each = market(1, 0, 0), jax.sharding.PartitionSpec("devices")
    plan, mesh = jaxupo.planner(domain, agent=agent), jax.make_mesh((1,), ("devices",))
    sales = jax.vmap(lambda key: plan(key, domain.reset(key)).action["sell"])
    mapped = jax.shard_map(sales, mesh=mesh, in_specs=each, out_specs=each)
    keys = jax.device_put(jax.random.split(jax.random.key(0), 2), jax.NamedSharding(mesh, each))
    assert jax.eval_shape(mapped, keys).shape == (2, 5)
