"""A planner can be saved, by `jax.export` or by `pickle`, and then decides as before."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxupo
from jaxupo.adapters.jumanji import JumanjiState
from jaxupo.agents import AGENTS

KEY = jax.random.key(0)
SAVED = Path(__file__).parent / "saved_by_0_3"
LOAD = """
import pathlib, pickle
import jax, jaxupo

domain, keys = jaxupo.make("saving", horizon=3), jax.random.split(jax.random.key(0), 3)
loaded = jax.export.deserialize(bytearray(pathlib.Path("plan").read_bytes()))
decisions = loaded.call(keys, jax.vmap(domain.reset)(keys))
pathlib.Path("decisions").write_bytes(pickle.dumps(jax.device_get(decisions)))
"""


def reset(key):
    return jnp.int32(0)


def step(key, state, action):
    return state + action, action + jaxupo.Noise(key).normal(0), False


def value(state, steps_left, params):
    return 2.0 * steps_left


DOMAIN = jaxupo.Domain(num_actions=3, horizon=3, reset=reset, step=step)


def saved(function, *arguments, **options):
    pytest.importorskip("flatbuffers")
    return export.export(jax.jit(function), **options)(*arguments).serialize()


def assert_type_survives(tree):
    loaded = export.deserialize(saved(lambda same: same, tree))
    assert loaded.out_tree == jax.tree.structure(tree)


@pytest.mark.thorough
def test_a_batch_exported_for_two_platforms_decides_alike_in_a_fresh_process(tmp_path, run_python):
    domain, keys = jaxupo.make("saving", horizon=3), jax.random.split(KEY, 3)
    plan = jax.vmap(jaxupo.planner(domain, 20, agent="mcts", memory=True, return_tree=True))
    states = jax.vmap(domain.reset)(keys)
    (tmp_path / "plan").write_bytes(saved(plan, keys, states, platforms=["cuda", "cpu"]))
    process = run_python(tmp_path, "-c", LOAD)
    assert process.returncode == 0, process.stderr
    found, expected = (
        pickle.loads((tmp_path / "decisions").read_bytes()),
        jax.jit(plan)(keys, states),
    )
    assert found.visits.sum() == 60
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-4), found, expected)


@pytest.mark.parametrize("agent", AGENTS)
def test_an_agents_decision_and_memory_can_be_saved(agent):
    options = {"memory": True} if "memory" in AGENTS[agent].options else {}
    plan = jaxupo.planner(
        DOMAIN, agent=agent, return_tree="trees" in AGENTS[agent].options, **options
    )
    assert_type_survives(jax.eval_shape(plan, KEY, reset(KEY)))


@pytest.mark.parametrize("name", jaxupo.domain_names())
def test_a_domains_state_can_be_saved(name):
    assert_type_survives(jax.eval_shape(jaxupo.make(name).reset, KEY))


def saved_by_0_3(name):
    """The program, and zeros for each of its arguments."""
    pytest.importorskip("flatbuffers")
    loaded = export.deserialize(bytearray((SAVED / f"{name}.export").read_bytes()))
    zeros = [jnp.zeros(each.shape, each.dtype) for each in loaded.in_avals]
    return loaded, jax.tree.unflatten(loaded.in_tree, zeros)[0]


def test_a_planner_that_0_3_saved_decides_as_it_did():
    """It is `aupo` on three steps of Saving, with 20 iterations, a memory and its tree."""
    state = jaxupo.make("saving", horizon=3).reset(KEY)
    loaded, (_, _, memory) = saved_by_0_3("aupo")
    first = loaded.call(KEY, state, memory)
    second = loaded.call(KEY, state, first.memory)
    assert isinstance(second, jaxupo.Decision) and isinstance(second.tree, jaxupo.Tree)
    assert (first.visits.tolist(), second.visits.tolist()) == ([5, 14, 1, 0], [14, 25, 1, 0])
    np.testing.assert_allclose(second.q_values, [2.7857144, 3.24, -3, 0], rtol=1e-6)


def test_the_memories_of_all_searches_that_0_3_saved_load():
    """It is the identity on those of `paired`, a wide and timed `graph`, `mpc`, and a menu."""
    loaded, (memories,) = saved_by_0_3("memories")
    names = [type(each).__name__ for each in loaded.call(memories)]
    assert names == ["Memory", "GraphMemory", "MpcMemory", "MenuMemory"]


def test_the_wrapper_of_a_jumanji_state_can_be_saved():
    assert_type_survives(JumanjiState({"board": np.zeros(2)}, np.ones(2, bool)))


def test_a_symbolic_number_of_trajectories_is_refused():
    actions = jax.ShapeDtypeStruct(export.symbolic_shape("n"), np.int32)
    with pytest.raises(jaxupo.JaxupoError, match=r"trajectories .* symbolic size 'n'"):
        saved(lambda a: jaxupo.root_statistics(a, 1.0 * a[:, None], 1.0 * a, 3), actions)


def test_a_symbolic_batch_or_parameter_is_refused():
    plan = jaxupo.planner(DOMAIN, 4, leaf_value=lambda state, steps_left, params: params.sum())
    symbolic = jax.ShapeDtypeStruct(export.symbolic_shape("n"), np.int32)
    with pytest.raises(jaxupo.JaxupoError, match=r"size of a batch .* symbolic size 'n'"):
        saved(jax.vmap(lambda steps: plan(KEY, reset(KEY), steps, np.ones(2))), symbolic)
    with pytest.raises(jaxupo.JaxupoError, match=r"model's parameter .* symbolic size 'n'"):
        saved(lambda params: plan(KEY, reset(KEY), None, params), symbolic)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_planner_pickles_with_its_settings(agent):
    plan = jaxupo.planner(DOMAIN, agent=agent)
    copy = pickle.loads(pickle.dumps(plan))
    assert isinstance(copy, jaxupo.Plan)
    assert (copy.settings, vars(copy.domain)) == (plan.settings, vars(DOMAIN))


def test_a_pickled_planner_decides_alike_also_after_use():
    plan = jaxupo.planner(DOMAIN, 30, confidence=[0.5, 0.9], leaf_value=value)
    expected = jax.jit(plan)(KEY, reset(KEY))
    found = jax.jit(pickle.loads(pickle.dumps(plan)))(KEY, reset(KEY))
    assert found.visits.sum() == 30
    jax.tree.map(np.testing.assert_array_equal, found, expected)
