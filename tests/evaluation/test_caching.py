"""Planners from the cache play as those that are compiled, and a stale one is never run."""

import dataclasses
import logging
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxupo
from jaxupo.evaluation import reuse
from jaxupo.evaluation.caching import open_cache
from jaxupo.evaluation.outcome import half_width_99
from jaxupo.host import clock
from jaxupo.simulation.guides import Guides


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxupo"


@pytest.fixture
def compiles(caplog):
    """Gives the number of programs that were compiled so far."""
    caplog.set_level(logging.INFO, "jaxupo")
    return lambda: sum(message.startswith("Compiling") for message in caplog.messages)


def paying(pay=lambda: 1.0, **fields):
    def step(key, state, action):
        return state + 1, pay() * (action + jaxupo.Noise(key).uniform(0)), False

    usual = {"num_actions": 2, "horizon": 2, "reset": lambda key: jnp.int32(0), "step": step}
    return jaxupo.Domain(**usual | fields)


def at_random(domain, **options):
    return jaxupo.evaluate(domain, **{"agent": "random", "episodes": 5, "cache": True} | options)


def test_one_program_serves_any_seed_and_episodes_until_it_is_damaged(folder, compiles):
    expected = at_random(paying(), episodes=300, seed=1, cache=False).returns
    assert not folder.exists()
    at_random(paying())
    np.testing.assert_array_equal(at_random(paying(), episodes=300, seed=1).returns, expected)
    assert compiles() == 2
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:1000])
    for _ in range(2):
        np.testing.assert_array_equal(at_random(paying(), seed=1).returns, expected[:5])
    assert compiles() == 3


BESIDE_JAXS = """
import shutil, jaxupo
from jaxupo.host.cache import cache_folder

def play():
    return jaxupo.evaluate(jaxupo.make("bandit"), agent="random", cache=True).mean_return

first = play()
shutil.rmtree(cache_folder())
assert play() == first and any(cache_folder().iterdir())
assert play() == first
"""


def test_what_jaxs_own_cache_also_holds_is_saved_whole(run_python, tmp_path):
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    done = run_python(tmp_path, "-c", BESIDE_JAXS, **variables)
    assert done.returncode == 0, done.stderr


def test_a_changed_constant_is_played_even_by_a_jitted_step():
    table = np.ones(2000, np.float32)
    domain = paying(lambda: jnp.array(table)[1000])
    domain = dataclasses.replace(domain, step=jax.jit(domain.step))
    before = at_random(domain).returns
    table[1000] = 2
    np.testing.assert_array_equal(at_random(domain).returns, 2 * before)


def test_every_part_of_a_model_is_in_its_key():
    def real(low=0.0, **fields):
        box = jaxupo.Box(low, 1.0, (), default=fields.pop("default", 0))
        return paying(num_actions=None, action_space=box, **fields)

    def keys():
        domains = [paying(), paying(lambda: 2.0), real(), real(0.5), real(default=1)]
        domains += [paying(num_actions=3), paying(horizon=3), paying(discount=0.5)]
        domains += [paying(lookahead=1), paying(step=lambda key, state, action: (state, 0, False))]
        guides = []
        for n in (1, 2):
            domains += [
                paying(reset=lambda key, n=n: jnp.int32(n)),
                paying(legal_actions=lambda state, n=n: jnp.arange(2) < n),
                paying(state_identity=lambda state, n=n: state // n),
                real(lambda state, n=n: state / n),
                real(is_legal=lambda state, action, n=n: action < n),
            ]
            guides += [
                Guides(rollout_policy=lambda key, state, params, n=n: state % n),
                Guides(leaf_value=lambda state, steps, params, n=n: n * steps),
                Guides(prior=lambda state, params, n=n: n * jnp.arange(2.0)),
            ]
        models = [(each, Guides(), None) for each in domains]
        models += [(paying(), each, None) for each in guides]
        models += [(paying(), Guides(), np.zeros(n)) for n in (1, 2)]
        return [open_cache(*model, jax.devices()).model for model in models]

    first = keys()
    assert len(set(first)) == len(first) and keys() == first


@pytest.mark.parametrize("name", jaxupo.domain_names())
def test_the_built_in_domains_have_keys(name):
    assert open_cache(jaxupo.make(name), Guides(), None, jax.devices()) is not None


def test_a_model_that_calls_python_is_played_and_not_kept(folder):
    scalar = jax.ShapeDtypeStruct((), np.float32)
    domain = paying(lambda: jax.pure_callback(lambda: np.float32(0), scalar))
    assert at_random(domain).mean_return == 0
    assert list(folder.iterdir()) == []


def test_a_timed_program_keeps_the_time_of_each_run(compiles, monkeypatch):
    readings = iter(range(0, 2**31, 100))
    monkeypatch.setattr(clock, "now", lambda: next(readings))

    def iterations(seconds):
        options = {"agent": "mcts", "episodes": 1, "seconds": seconds, "cache": True}
        return jaxupo.evaluate(paying(), **options).iterations

    first = iterations(0.001)
    assert iterations(0.001) == first != iterations(0.0005)
    readings = iter(range(0, 2**31, 200_000))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=r"though seconds is 0\.002"),
    ):
        iterations(0.002)
    assert compiles() == 1


@pytest.mark.parametrize(("is_room_cheap", "for_less"), [(True, 0.02), (False, 0.01)])
def test_a_program_serves_nearby_times_and_those_that_give_its_shape(is_room_cheap, for_less):
    cache = open_cache(paying(), Guides(), None, jax.devices())

    def shape_for(seconds, cost):
        return SimpleNamespace(size=min(seconds, cost), is_room_cheap=is_room_cheap)

    def sized_for(seconds):
        return reuse.timed_program(cache, seconds, "", shape_for, lambda: (seconds, 5))

    asked = 0.02, 0.05, 0.01, 0.1, 0.1, 10, 1000
    assert list(map(sized_for, asked)) == [0.02, 0.02, for_less, 0.1, 0.1, 10, 10]


def test_a_long_search_is_padded_little():
    assert [reuse.padded_share(share, 64, 0) for share in (1, 3, 70)] == [1, 3, 70]
    assert [reuse.padded_share(share, 64, 9) for share in (1, 8, 70)] == [8, 8, 72]
    assert len({reuse.padded_share(share, 64, 63) for share in (1, 8, 2000, 10**6)}) == 1
    assert len({reuse.padded_share(share, 64, 0) for share in (512, 2000, 10**6)}) == 1


def test_an_explanation_from_the_cache_is_the_same(compiles):
    def explained(seed, **options):
        return jaxupo.explain(paying(), seed=seed, iterations=9, cache=True, **options)

    first, other, again = explained(0), explained(1), explained(0)
    assert compiles() == 1
    assert first.text() == again.text() != other.text()
    assert first.to_graphviz() == again.to_graphviz()


def test_an_edited_rddl_file_is_played_by_the_agent_as_it_now_is(tmp_path, compiles):
    gym = pytest.importorskip("pyRDDLGym")
    from scripts.rddl_survey import read_model
    from tests.adapters.small_rddl import GO, write

    def total(reward):
        fluents = GO + "x : {state-fluent, bool, default = false};"
        env = gym.RDDLEnv(read_model(write(tmp_path, fluents, "x' = go;", reward=reward)), None)
        agent = jaxupo.rddl_agent(env, agent="mcts", iterations=9, lookahead=1, cache=True)
        return agent.evaluate(env)["mean"]

    assert (total("2 * go"), total("2 * go"), compiles()) == (10, 10, 1)
    assert (total("-2 * go"), compiles()) == (0, 2)


def test_the_interval_is_students():
    counts = np.array([*range(2, 40), 256, 1000, 1001, 1002, 10**4, 10**8])
    expected = stats.t.ppf(0.995, counts - 1) / np.sqrt(counts)
    np.testing.assert_allclose([half_width_99(1, count) for count in counts], expected, rtol=1e-10)
