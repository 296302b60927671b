"""The planner inside JAX's transformations, and on the states and models that users write."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.plain import assert_mean

pytestmark = pytest.mark.usefixtures("strict_ranks")

KEY = jax.random.key(0)
START = np.int32(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Walker:
    place: jax.Array
    extras: dict


def walk(slip=0.25, prize=1.0, discount=1.0):
    """Action 1 walks right, unless it slips, and each step pays for the place it reaches."""

    def reset(key):
        return Walker(jnp.int32(0), {"seen": (jnp.zeros(2, bool), None), "mass": jnp.float16(1)})

    def step(key, state, action):
        place = state.place + (action == 1) * ~jaxupo.Noise(key).bernoulli(0, slip)
        extras = state.extras | {"seen": (jnp.arange(2) == action, None)}
        return Walker(place, extras), prize * place.astype(jnp.float32), place == 4

    return jaxupo.Domain(num_actions=2, horizon=5, reset=reset, step=step, discount=discount)


def one_shot(reward, num_actions=2):
    """One step, which pays `reward(key, action)`."""
    return jaxupo.Domain(
        num_actions=num_actions,
        horizon=1,
        reset=lambda key: START,
        step=lambda key, state, action: (state, reward(key, action), True),
    )


def assert_same(ours, theirs):
    for field in ("action", "visits", "groups"):
        np.testing.assert_array_equal(getattr(ours, field), getattr(theirs, field))
    np.testing.assert_allclose(ours.q_values, theirs.q_values, rtol=1e-5)


def decide(key, slip, prize, discount, steps_left, exploration, confidence, uniform):
    domain = walk(slip, prize, discount)
    options = {"exploration": exploration, "confidence": confidence, "root": uniform}
    return jaxupo.planner(domain, 30, depth=2, **options)(key, domain.reset(key), steps_left)


@functools.cache
def decide_alone():
    return jax.jit(decide)


def test_nested_vmap_over_keys_parameters_and_options_equals_a_loop():
    keys = jax.random.split(KEY, (2, 3))
    slips, confidences, roots = np.float32([0.1, 0.6]), np.float32([0.5, 1]), np.bool_([0, 1])
    discounts, steps, constants = (
        np.float32([1, 0.5, 1]),
        np.int32([5, 2, 0]),
        np.float32([1, 4, 2]),
    )
    prizes = np.float32([[1, -2, 3], [4, 5, -6]])
    inner = jax.vmap(decide, (0, None, 0, 0, 0, 0, None, None))
    outer = jax.vmap(inner, (0, 0, 0, None, None, None, 0, 0))
    batch = jax.jit(outer)(keys, slips, prizes, discounts, steps, constants, confidences, roots)
    for i, j in np.ndindex(2, 3):
        problem = slips[i], prizes[i, j], discounts[j], steps[j]
        alone = decide_alone()(keys[i, j], *problem, constants[j], confidences[i], roots[i])
        assert_same(jax.tree.map(lambda leaf, at=(i, j): leaf[at], batch), alone)
    # Each lane used its own prize, steps and root. At a slip of 0.6 the action is partly luck.
    assert batch.action[0, :2].tolist() == [1, 0]
    assert (np.sign(batch.q_values.sum(axis=-1)) == np.sign(prizes) * (steps > 0)).all()
    assert batch.visits[1].tolist() == [[15, 15], [15, 15], [0, 0]]


def test_a_decisions_fields_and_defaults():
    domain = jaxupo.make("sysadmin")
    decision = jax.eval_shape(jaxupo.planner(domain), KEY, domain.reset(KEY))
    fields = [decision.action, decision.q_values, decision.visits, decision.groups]
    assert [(field.shape, field.dtype) for field in fields] == [
        ((), np.int32),
        ((11,), np.float32),
        ((11,), np.int32),
        ((11, 11), bool),
    ]
    assert decision.statistics.mean.shape == (11, 5)
    assert decision.tree is None and decision.statistics.samples is None


def test_raw_and_typed_keys_decide_alike_and_other_keys_differently():
    plan = jaxupo.planner(one_shot(lambda key, a: jax.random.uniform(key)), 10, agent="mcts")
    keys = KEY, jax.random.PRNGKey(0), jax.random.key(1), jax.random.key(0, impl="rbg")

    run = jax.jit(plan)
    typed, raw, other, rbg = (run(key, START) for key in keys)
    assert_same(typed, raw)
    assert not np.array_equal(typed.q_values, other.q_values)
    assert rbg.visits.sum() == 10


def test_it_plays_episodes_inside_scan():
    domain = walk(slip=0.0)
    plan = jaxupo.planner(domain, 40, agent="mcts")

    def act(state, inputs):
        key, steps_left = inputs
        state, reward, _ = domain.step(key, state, plan(key, state, steps_left).action)
        return state, reward

    def play(key):
        inputs = jax.random.split(key, 3), jnp.arange(3, 0, -1)
        return jax.lax.scan(act, domain.reset(key), inputs)[1]

    assert jax.jit(jax.vmap(play))(jax.random.split(KEY, 2)).tolist() == [[1, 2, 3]] * 2


def test_to_grad_it_is_a_constant():
    def loss(x):
        domain = dataclasses.replace(
            one_shot(None), step=lambda key, state, action: (state, state * x, False), horizon=2
        )
        options = {"exploration": x, "confidence": x / 4, "depth": 1}
        plan = jaxupo.planner(domain, 2, leaf_value=lambda state, left, w: w * x, **options)
        return x * plan(KEY, x, params=x).q_values[0]

    assert jax.jit(jax.value_and_grad(loss))(3.0) == (54.0, 18.0)


def test_64_bit_mode_keeps_the_precision_of_the_rewards():
    def step(key, state, action):
        return state + jax.random.randint(key, (), 0, 2), 1 + 1e-12 * jnp.float64(action), False

    with jax.enable_x64(True):
        domain = dataclasses.replace(
            one_shot(None), step=step, horizon=2, legal_actions=lambda state: jnp.ones(2, bool)
        )
        plan = jaxupo.planner(domain, 60, depth=1, trees=2)
        decision = jax.device_get(jax.jit(plan)(KEY, np.int64(0), np.int64(1)))
    assert (decision.action, decision.action.dtype) == (1, np.int32)
    np.testing.assert_allclose(decision.q_values - 1, [0, 1e-12], atol=1e-15)
    assert decision.groups.tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize("name", ["sysadmin", "bandit"])
def test_64_bit_mode_leaves_float32_domains_in_float32(name):
    with jax.enable_x64(True):
        domain = jaxupo.make(name)
        plan = jaxupo.planner(domain, root="uniform", elimination=0.9, std_interval="kurtosis")
        decision = jax.eval_shape(lambda key: plan(key, domain.reset(key)), KEY)
    assert (decision.q_values.dtype, decision.visits.dtype) == (np.float32, np.int32)


def assert_moments(reward, means, variances):
    plan = jaxupo.planner(
        one_shot(reward, len(means)),
        3000 * len(means),
        agent="mcts",
        root="uniform",
        return_tree=True,
    )
    actions, values = jax.device_get(jax.jit(plan)(KEY, START).statistics.samples)
    for action, (mean, variance) in enumerate(zip(means, variances, strict=True)):
        assert_mean(values[actions == action, -1], mean)
        assert_mean((values[actions == action, -1] - mean) ** 2, variance)


def test_models_may_draw_with_jax_random():
    def reward(key, action):
        first, second = jax.random.split(key)
        draws = [
            jax.random.normal(first) + jax.random.normal(second),
            jax.random.uniform(key, (3, 4)).sum(),
            jax.random.randint(key, (), 0, 6),
            jax.random.exponential(jax.random.fold_in(key, 0))
            - jax.random.exponential(jax.random.fold_in(key, 1)),
            jax.random.categorical(key, jnp.log(jnp.array([0.2, 0.8]))),
        ]
        return jnp.array(draws, jnp.float32)[action]

    assert_moments(reward, [0, 6, 2.5, 0, 0.8], [2, 1, 35 / 12, 2, 0.16])


def test_models_may_draw_from_a_poisson():
    assert_moments(lambda key, action: jax.random.poisson(key, 3.0 + 20 * action), [3, 23], [3, 23])


def test_state_identity_decides_which_successors_share_a_node():
    def step(key, state, action):
        return {"key": key, "time": state["time"] + 1}, 1.0, False

    state = {"key": KEY, "time": START}
    domain = dataclasses.replace(
        one_shot(None, 1), step=step, horizon=9, state_identity=lambda state: state["time"]
    )
    plan = jaxupo.planner(domain, 4, agent="mcts", return_tree=True)
    assert jax.jit(plan)(KEY, state).tree.parent.tolist() == [-1, 0, 1, 2, 3]


def test_the_domains_lookahead_bounds_the_search():
    domain = dataclasses.replace(
        one_shot(None), step=lambda key, state, action: (state, 1, False), horizon=50, lookahead=7
    )
    decision = jax.jit(jaxupo.planner(domain, 1, agent="random-abs"))(KEY, START)
    assert sorted(decision.q_values.tolist()) == [0, 7]
    assert decision.visits[decision.action] == 1


@pytest.mark.parametrize("depth", [1, 3])
def test_rewards_are_recorded_plain_and_summed_with_the_discount(depth):
    """Step t pays t. The five leaves lie above, at and below the last recorded depth."""
    domain = jaxupo.Domain(
        num_actions=1,
        horizon=7,
        discount=0.5,
        reset=lambda key: START,
        step=lambda key, time, action: (time + 1, time + 1, False),
    )
    decision = jax.jit(jaxupo.planner(domain, 5, depth=depth, return_tree=True))(KEY, START)
    whole = sum(0.5**time * (time + 1) for time in range(7))
    assert decision.statistics.samples.values.tolist() == [[*range(1, depth + 1), whole]] * 5


def test_the_return_keeps_its_level_when_the_lookahead_is_shorter_than_the_depth():
    domain = one_shot(lambda key, action: action)

    @jax.jit
    def are_grouped(levels):
        return jaxupo.planner(domain, 6, depth=3, confidence=levels)(KEY, START).groups[0, 1]

    assert are_grouped(np.float32([1, 0.9, 0.9, 1]))
    assert not are_grouped(np.float32([1, 1, 1, 0.9]))


def test_the_random_agent_is_uniform_over_legal_actions():
    domain = dataclasses.replace(one_shot(None, 4), legal_actions=lambda s: jnp.arange(4) != 2)
    plan = jax.vmap(jaxupo.planner(domain, agent="random"), (0, None))
    actions = np.array(jax.jit(plan)(jax.random.split(KEY, 6000), START).action)
    assert_mean(actions[:, None] == np.arange(4), [1 / 3, 1 / 3, 0, 1 / 3])
