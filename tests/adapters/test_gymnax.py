import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo import JaxupoError
from jaxupo.adapters.gymnax import from_gymnax
from tests.compiling import optimised

gymnax = pytest.importorskip("gymnax")

KEY = jax.random.key(0)


def test_a_step_is_the_environments_own():
    env, params = gymnax.make("CartPole-v1")
    domain = from_gymnax(env, params)
    state = domain.reset(KEY)
    ours, reward, done = domain.step(KEY, state, jnp.int32(1))
    _, theirs, their_reward, *_ = env.step(KEY, state, 1, params)
    np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(theirs), rtol=1e-6)
    assert (float(reward), bool(done)) == (float(their_reward), False)
    assert (domain.num_actions, domain.horizon) == (2, 500)


@pytest.mark.parametrize(
    "name",
    ["Pendulum-v1", "MountainCarContinuous-v0", "Reacher-misc", "Swimmer-misc", "PointRobot-misc"],
)
def test_a_box_of_actions_is_the_environments_own(name):
    (env, params), domain = gymnax.make(name), jaxupo.make(f"gymnax:{name}", hidden=False)
    box, space = domain.action_space, env.action_space(params)
    assert box.shape == space.shape
    assert np.all((box.low == space.low) & (box.high == space.high))

    def both(action):
        state = domain.reset(KEY)
        return domain.step(KEY, state, action)[:2], env.step_env(KEY, state, action, params)[1:3]

    ours, theirs = jax.jit(both)(np.float32(0.3 * box.high))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-5)


def test_a_bound_may_be_traced():
    env, params = gymnax.make("Pendulum-v1")

    def high(torque):
        return from_gymnax(env, params.replace(max_torque=torque)).action_space.high

    assert jax.vmap(high)(jnp.array([1.0, 3.0])).tolist() == [[1], [3]]


def test_the_last_step_does_not_start_another_episode():
    domain = jaxupo.make("gymnax:CartPole-v1")
    state, _, done = domain.step(KEY, domain.reset(KEY).replace(x=3.0, time=7), jnp.int32(0))
    assert done
    assert (int(state.time), round(float(state.x))) == (8, 3)


def test_the_time_limit_ends_the_episode():
    domain = jaxupo.make("gymnax:CartPole-v1", max_steps_in_episode=9)
    done = [bool(domain.step(KEY, domain.reset(KEY).replace(time=t), 0)[2]) for t in (7, 8)]
    assert (domain.horizon, done) == (9, [False, True])


def test_other_parameters_go_to_the_constructor():
    assert jaxupo.make("gymnax:DeepSea-bsuite", size=3).horizon == 3


def test_parameters_may_be_traced():
    env, params = gymnax.make("CartPole-v1")

    def speed(force):
        domain = from_gymnax(env, params.replace(force_mag=force))
        return domain.step(KEY, domain.reset(KEY), 1)[0].x_dot

    slow, fast = jax.vmap(speed)(jnp.array([1.0, 20.0]))
    assert fast > slow


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("CartPole", {}, "Did you mean 'CartPole-v1'"),
        ("CartPole-v1", {"gravty": 1}, r"Check its parameters \(gravty\)"),
        ("CartPole-v1", {"gravity": "high"}, "Cannot build"),
    ],
)
def test_refusals(name, parameters, message):
    with pytest.raises(JaxupoError, match=message):
        jaxupo.make(f"gymnax:{name}", **parameters)


def test_a_wrapped_environment_is_refused():
    wrappers = pytest.importorskip("gymnax.wrappers.purerl")
    with pytest.raises(JaxupoError, match=r"without wrappers. Write from_gymnax\(env\._env, "):
        from_gymnax(wrappers.LogWrapper(gymnax.make("CartPole-v1")[0]))


def test_the_base_classs_time_limit_warns():
    env = gymnax.make("FourRooms-misc")[0]
    env.step_env = lambda key, state, action, params: (None, state, 0.0, False, {})
    env.reset_env = lambda key, params: (None, gymnax.EnvState(time=0))
    with pytest.warns(UserWarning, match="only inherit max_steps_in_episode = 1"):
        from_gymnax(env, gymnax.EnvParams())


def test_an_answer_that_never_changes_is_part_of_the_model():
    domain = jaxupo.make("gymnax:DiscountingChain-bsuite")
    starts = jax.vmap(domain.reset)(jax.random.split(KEY, 8))
    assert domain.observe is None and np.all(starts.rewards == starts.rewards[0])


def test_a_wrappers_state_is_told_apart():
    env, params = gymnax.make("Catch-bsuite")
    key = jax.random.key(0)
    _, state = pytest.importorskip("gymnax.wrappers").LogWrapper(env).reset(key, params)
    with pytest.raises(jaxupo.JaxupoError, match=r"pass state\.env_state"):
        jax.eval_shape(jaxupo.planner(jaxupo.from_gymnax(env, params)), key, state)


@optimised()
def test_the_pendulum_swings_up_with_no_option_but_the_budget():
    """To hang costs about 10 in each of the 200 steps, and to stand nothing."""
    result = jaxupo.evaluate(jaxupo.make("gymnax:Pendulum-v1"), episodes=4, iterations=500)
    assert result.returns.min() > -420


@optimised()
def test_the_mountain_car_reaches_its_goal_with_no_option_but_the_budget():
    """Only the goal pays, 100."""
    domain = jaxupo.make("gymnax:MountainCarContinuous-v0")
    returns = jaxupo.evaluate(domain, episodes=4, iterations=500).returns
    assert returns.min() > 85
