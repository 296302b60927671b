"""Whatever runs under `jit` and `vmap` plans, and means the same."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxupo
from tests.compiling import QUICKLY

KEY = jax.random.key(0)


def domain_of(step, state=1.0, **more):
    more = {"num_actions": 3, "horizon": 2} | more
    return jaxupo.Domain(reset=lambda key: jax.tree.map(jnp.asarray, state), step=step, **more)


def test_noise_and_jax_random_on_one_key_are_independent():
    def step(key, state, action):
        noise, other = jaxupo.Noise(key), jax.random.split(key)[0]
        first = jnp.stack([noise.uniform(0), noise.uniform(1), jaxupo.Noise(other).uniform(0)])
        second = jnp.append(jax.random.uniform(key, (2,)), jax.random.uniform(other))
        return state, ((first < 0.5) & (second < 0.5))[action], False

    plan = jaxupo.planner(domain_of(step, horizon=1), 9000, agent="mcts", root="uniform")
    np.testing.assert_allclose(jax.jit(plan)(KEY, 1.0).q_values, 0.25, atol=0.03)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e4m3fn, jnp.int8])
def test_small_products_of_any_type_under_strict_promotion(dtype):
    def step(key, state, action):
        state = state.at[0].add(jnp.ones((), dtype))
        return state, jax.lax.dot(state, state).astype(jnp.float32), False

    with jax.numpy_dtype_promotion("strict"):
        plan = jaxupo.planner(domain_of(step, horizon=1), 3, agent="mcts")
        assert jax.jit(plan)(KEY, jnp.ones(3, dtype)).q_values.tolist() == [6, 6, 6]


@pytest.mark.parametrize("agent", ["mcts", "random"])
@pytest.mark.parametrize("state", [{"y": 1.0}, (1.0, 2.0), {"x": np.ones(3)}])
def test_a_state_unlike_resets_gets_our_error(state, agent):
    domain = domain_of(
        lambda key, state, action: (state, state["x"] @ np.ones(2), False),
        {"x": np.ones(2)},
        legal_actions=lambda state: jnp.append(state["x"] * np.ones(2) > 0, True),
    )
    with pytest.raises(jaxupo.JaxupoError, match=r"the domain's are \{'x': 'float32\[2\]'\}"):
        jax.eval_shape(jaxupo.planner(domain, agent=agent), KEY, state)


def careful(key, state, action):
    checkify.check(action != 1, "an illegal action")
    checkify.check(state < 4, "too far")
    return state + action, jnp.log(4.5 - state), False


@pytest.mark.parametrize(
    ("errors", "message"), [(checkify.user_checks, "too far"), (checkify.nan_checks, "log")]
)
def test_checkify_sees_the_steps_that_can_be_reached(errors, message):
    domain = domain_of(careful, horizon=3, legal_actions=lambda _: jnp.array([True, False, True]))
    plan = jax.vmap(jaxupo.planner(domain, 30), (None, None, 0))
    checked = jax.jit(checkify.checkify(plan, errors))
    assert message in checked(KEY, 1.0, np.int32([1, 3]))[0].get()
    error, decisions = checked(KEY, 1.0, np.int32([1, 2]))
    assert error.get() is None
    assert decisions.visits.sum() == 60


def test_without_checkify_the_extra_play_is_not_compiled():
    plan = jaxupo.planner(jaxupo.make("sysadmin"), 7)
    without, state = dataclasses.replace(plan, checkable=False), plan.domain.reset(KEY)
    assert ["length=50" in str(jax.make_jaxpr(x)(KEY, state)) for x in (plan, without)] == [
        True,
        False,
    ]
    loops = [
        jax.jit(x).lower(KEY, state).as_text().count("stablehlo.while") for x in (plan, without)
    ]
    assert loops[0] == loops[1]


def test_a_kernel_that_xla_refuses_falls_back_and_says_so(monkeypatch):
    def refusing(lowered, *options, compile=jax.stages.Lowered.compile):
        if "xla_cpu_small_call" in lowered.as_text():
            raise jax.errors.JaxRuntimeError("INTERNAL: unsupported")
        return compile(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", refusing)
    domain = domain_of(lambda key, state, action: (state, 2.0 * action, False))
    with pytest.warns(UserWarning, match="refused to compile the search as one kernel"):
        assert jaxupo.evaluate(domain, episodes=2, agent="mcts").mean_return == 8
    with pytest.warns(UserWarning, match="refused to compile the search as one kernel"):
        assert jaxupo.explain(domain, agent="mcts").action == 2


MESHES = """
import functools, jax, jax.numpy as jnp, jaxupo
from jax.sharding import NamedSharding, PartitionSpec as P

def decide(key, state, scale, closes_over=True):
    state = state.at[2].set(scale)
    def step(key, state, action):
        state = state.at[action % 2].add(jax.random.normal(key))
        return state, (scale if closes_over else state[2]) * action + state[0], state[1] > 2
    legal = lambda state: state < 1.5
    domain = jaxupo.Domain(num_actions=3, horizon=3, reset=lambda key: state,
                           step=step, legal_actions=legal)
    decision = jaxupo.planner(domain, 12, agent="paired", trees=2)(key, state)
    return decision.visits + 100 * jaxupo.greedy(key, decision.statistics).action

batch = jax.vmap(decide)
inputs = jax.random.split(jax.random.key(0), 4), jnp.zeros((4, 3)), jnp.arange(4.0) - 2
mesh = jax.make_mesh((2, 2), ("batch", "spare"))
sharded = jax.device_put(inputs, NamedSharding(mesh, P("batch")))
mapped = jax.shard_map(batch, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
print(jax.jit(batch)(*inputs).tolist())
print(jax.jit(batch)(*sharded).tolist())
with jax.set_mesh(mesh):
    print(jax.jit(mapped)(*sharded).tolist())
    print(jax.jit(jax.vmap(functools.partial(decide, closes_over=False)))(*sharded).tolist())
"""


@pytest.mark.thorough
def test_explicit_axes_and_shard_map_decide_as_one_device_does(run_python, tmp_path):
    done = run_python(tmp_path, "-c", MESHES, JAX_NUM_CPU_DEVICES="4", **QUICKLY)
    assert done.returncode == 0, done.stderr
    first, *others = done.stdout.splitlines()
    assert others == [first] * 3
