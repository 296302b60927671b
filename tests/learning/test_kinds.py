"""Other actions, states and rewards, each with a known best. `evaluate` checks legality."""

import jax
import jax.numpy as jnp
import pytest

import jaxupo

pytestmark = pytest.mark.thorough


def learned_return(steps=400_000, seed=0, **fields):
    domain = jaxupo.Domain(**fields)
    return jaxupo.evaluate(domain, policy=jaxupo.learn(domain, steps=steps, seed=seed)).mean_return


def test_real_actions_within_moving_and_open_bounds():
    def step(key, cap, action):
        miss = (action["pour"] - cap / 4) ** 2 + (action["far"] / 10 - 1) ** 2
        return jax.random.uniform(key, minval=1, maxval=4), -miss, False

    space = {"pour": jaxupo.Box(0, lambda cap: cap, ()), "far": jaxupo.Box(0, jnp.inf, ())}
    assert learned_return(action_space=space, horizon=5, reset=lambda key: 2.0, step=step) > -0.05


def test_a_mixed_space_with_a_mask():
    def step(key, state, action):
        reward = (action["gear"] == (state + 1) % 3) - (action["push"] - state / 2) ** 2
        return jax.random.randint(key, (), 0, 3), reward, False

    gear = jaxupo.MultiDiscrete(3, mask=lambda state: jnp.arange(3) != state)
    space = {"push": jaxupo.Box(-1, 2, ()), "gear": gear}
    assert learned_return(action_space=space, horizon=4, reset=lambda key: 0, step=step) > 3.95


def test_factored_actions_under_a_limit():
    def broken(key):
        return jax.random.permutation(key, jnp.arange(12) < 2)

    found = learned_return(
        action_space=jaxupo.MultiBinary(12),
        is_legal=lambda state, fix: fix.sum() <= 2,
        horizon=3,
        reset=broken,
        step=lambda key, state, fix: (broken(key), (state * fix).sum(), False),
    )
    assert found > 5.9


def test_restarts_reach_a_goal_that_random_play_never_does():
    """Each of 24 doors has one right handle of two, and the wrong one ends the episode."""
    right = jax.random.bernoulli(jax.random.key(0), 0.5, (24,))

    def step(key, doors, handle):
        passes = right[doors.count()] == handle
        return doors.set(doors.count(), passes), 1.0 * (passes & (doors.count() == 23)), ~passes

    closed = jaxupo.BitSet.from_indices(24)
    fields = {"num_actions": 2, "horizon": 24, "reset": lambda key: closed, "step": step}
    assert learned_return(2_000_000, **fields) == 1


@pytest.mark.parametrize("unit", [1e-8, 1e20])
def test_a_late_gain_beats_an_early_one_in_any_unit(unit):
    def step(key, state, invests):
        invested = jnp.where(state["day"] == 0, invests * unit, state["invested"])
        reward = jnp.where(state["day"] == 0, -invested, 1.5 * invested * (state["day"] == 19))
        return {"day": state["day"] + 1, "invested": invested}, reward, False

    fields = {"num_actions": 2, "horizon": 20, "reset": lambda key: {"day": 0, "invested": 0.0}}
    assert learned_return(1_000_000, step=step, **fields) == pytest.approx(0.5 * unit, rel=1e-3)


def test_it_takes_a_gamble_only_if_that_pays():
    def step(key, odds, gambles):
        after, wins = jax.random.uniform(key, (2,))
        return jnp.where(after < 0.5, 0.05, 0.2), gambles * (10.0 * (wins < odds) - 1), False

    domain = jaxupo.Domain(num_actions=2, horizon=8, reset=lambda key: 0.05, step=step)
    policy = jaxupo.learn(domain, steps=400_000)
    assert [int(policy(jax.random.key(0), odds, 4)) for odds in (0.05, 0.2)] == [0, 1]


def test_a_dead_end_does_not_tempt_it():
    """Every step costs, and a place past 1 has no legal action."""
    found = learned_return(
        action_space=jaxupo.Box(-1, 1, ()),
        is_legal=lambda place, push: place < 1,
        horizon=6,
        reset=lambda key: 0.0,
        step=lambda key, place, push: (place + push, -1 - place**2, False),
    )
    assert found > -6.5


def test_a_key_in_the_state_tells_it_nothing():
    def step(key, own, call):
        own, coin = jax.random.split(own)
        return own, 1.0 * (call == jax.random.bernoulli(coin)), False

    found = learned_return(100_000, num_actions=2, horizon=20, reset=lambda key: key, step=step)
    assert found == pytest.approx(10, abs=0.5)


def test_it_finds_the_few_actions_that_do_something():
    """Of 60 keys one opens each of 12 doors, and the others leave all as it is."""
    right = jax.random.randint(jax.random.key(0), (12,), 0, 60)

    def step(key, doors, tried):
        after = doors | (jnp.arange(12) == doors.sum()) & (right == tried)
        return after, 1.0 * after.all(), after.all()

    fields = {"num_actions": 60, "horizon": 24, "reset": lambda key: jnp.zeros(12, bool)}
    assert learned_return(400_000, step=step, **fields) == 1


@pytest.mark.parametrize("seed", [0, 1])
def test_it_steadies_a_plant_whose_costs_overflow_in_random_play(seed):
    def step(key, x, u):
        return 1.5 * x + u + 0.1 * jax.random.normal(key), -(x**2), False

    space = jaxupo.Box(-3.0, 3.0, shape=())
    fields = {"action_space": space, "horizon": 200, "reset": lambda key: 0.0, "step": step}
    assert learned_return(3_000_000, seed, **fields) > -2.2  # the noise alone costs 1.99


def test_it_keeps_an_action_that_is_fined_in_most_places_and_pays_only_after_a_look():
    """At best it probes each mine and digs if there is ore, which earns 1.31."""
    probe, dig = 1, 2

    def site(key):
        noise = jaxupo.Noise(key)
        return noise.integer(0, 6), noise.integer(1, 6), noise.bernoulli(2, 0.5)

    def step(key, state, action):
        east, north, has_ore = state
        found = jnp.where((east + 2 * north) % 6 == 0, 2 * has_ore - 1, -100)
        after = jax.tree.map(lambda *both: jnp.where(action == probe, *both), state, site(key))
        return after, (action == dig) * found, False

    def observe(key, state, action):
        return *state[:2], (action == probe) & state[2]

    fields = {"num_actions": 3, "horizon": 20, "reset": site, "step": step, "observe": observe}
    assert learned_return(600_000, **fields) == pytest.approx(1.31, abs=0.2)
