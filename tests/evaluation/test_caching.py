"""Planners from the cache play as those that are compiled, and a stale one is never run."""

import dataclasses
import inspect
import logging
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.agents import make_settings
from jaxupo.evaluation import planning_actor, reuse
from jaxupo.evaluation.caching import open_cache
from jaxupo.host import clock
from jaxupo.host.cache import warn_once
from jaxupo.problem.constraints import Constraints, Projecting
from jaxupo.simulation.guides import Guides
from tests.evaluation.cached_fields import CHANGES, FOR_PEOPLE


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    warn_once.cache_clear()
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
    with pytest.warns(match="it is damaged"):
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


@pytest.mark.thorough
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


def key_of(domain, guides=Guides(), params=None):
    """That of a planner's programs, or None if they are not kept."""
    actor = planning_actor.PlanningActor(domain, make_settings(), guides)
    cache = open_cache(domain, actor.functions(), params, jax.devices())
    return cache and cache.model


def in_space(space=None, **fields):
    def step(key, state, action):
        return state, 0.0, False

    usual = {"num_actions": None, "action_space": space or jaxupo.Box(0, 1, ()), "step": step}
    return paying(**usual | fields)


def in_box(**fields):
    return in_space(jaxupo.Box(**{"low": 0, "high": 9, "shape": ()} | fields))


def constrained(**fields):
    usual = {"test": lambda *_: True, "complete": lambda *_: (0.0, True), "allowed": lambda _: True}
    return in_space(is_legal=Constraints(**usual | fields))


def having(**own):
    """With the other fields that these need."""
    if {"log_likelihood", "first_observation", "particles"} & set(own):
        own["observe"] = lambda key, state, action: state // 3
    return (in_space if {"action_space", "is_legal"} & set(own) else paying)(**own)


KEY_WITH = {
    jaxupo.Domain: lambda **own: key_of(having(**own)),
    Guides: lambda **own: key_of(paying(), Guides(**own)),
    Constraints: lambda **own: key_of(constrained(**own)),
    Projecting: lambda **own: key_of(
        in_space(is_legal=Projecting(**dict.fromkeys(("test", "nearest"), jnp.less) | own))
    ),
    jaxupo.Box: lambda **own: key_of(in_box(**own)),
    jaxupo.Discrete: lambda **own: key_of(in_space(jaxupo.Discrete(**{"n": 2, "start": 1} | own))),
    jaxupo.MultiBinary: lambda **own: key_of(in_space(jaxupo.MultiBinary(**{"n": 2} | own))),
    jaxupo.MultiDiscrete: lambda **own: key_of(
        in_space(jaxupo.MultiDiscrete(**{"nvec": [3]} | own))
    ),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_each_field_changes_the_key(kind):
    for name in inspect.signature(kind).parameters.keys() - FOR_PEOPLE.keys():
        first, second, again = (KEY_WITH[kind](**{name: CHANGES[kind][name](n)}) for n in (1, 2, 1))
        assert None not in (first, second) and first == again != second, name


def test_reset_is_in_the_key_of_a_given_state_but_need_not_work():
    resets = lambda key: 0, lambda key: 1000, lambda key: 1 / 0
    domains = [paying(reset=reset) for reset in resets]
    caches = [open_cache(each, Guides(), None, jax.devices(), jnp.int32(0)) for each in domains]
    assert len({cache.model for cache in caches}) == 3


def test_what_is_for_people_changes_no_key():
    assert key_of(paying(**FOR_PEOPLE)) == key_of(paying()) is not None


def test_the_shapes_of_params_are_in_the_key_and_their_values_are_not():
    keys = [key_of(paying(), params=each) for each in (np.zeros(1), np.ones(1), np.zeros(2))]
    assert keys[0] == keys[1] != keys[2]


def test_a_bound_that_is_not_traced_counts_beyond_float32():
    below, at = (key_of(in_box(high=lambda _, x=x: x, dtype=int)) for x in (3 - 1e-9, 3.0))
    assert None is not below != at


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Extended(jaxupo.Domain):
    more: object = None


@dataclasses.dataclass(frozen=True)
class Holder:
    value: object


class CallableHolder(Holder):
    def __call__(self, state):
        return state


def extended(more):
    return Extended(**vars(paying()), more=more)


def test_a_new_field_with_a_value_is_in_the_key():
    def keys():
        values = [None, 1, 2, "1", np.zeros(3), np.ones(3), Holder(1), Holder({"a": [Holder(2)]})]
        return [key_of(extended(value)) for value in values]

    first = keys()
    assert None not in first and len(set(first)) == len(first) and keys() == first


@pytest.mark.parametrize("more", [jnp.negative, Holder([abs]), CallableHolder(1), object()])
def test_a_new_field_with_a_function_or_an_object_leaves_no_key(more):
    with pytest.warns(match="The cache is skipped"):
        assert key_of(extended(more)) is None


def test_a_model_without_a_key_is_played_and_not_kept(folder):
    with pytest.warns(match="the function <lambda> in a field"):
        returns = at_random(extended(lambda state: state)).returns
    assert list(folder.iterdir()) == []
    np.testing.assert_array_equal(returns, at_random(paying()).returns)


@pytest.mark.parametrize("name", jaxupo.domain_names())
def test_the_built_in_domains_have_keys(name):
    assert open_cache(jaxupo.make(name), Guides(), None, jax.devices()) is not None


def test_a_model_that_calls_python_is_played_and_not_kept(folder):
    scalar = jax.ShapeDtypeStruct((), np.float32)
    domain = paying(lambda: jax.pure_callback(lambda: np.float32(0), scalar))
    with pytest.warns(match="pure_callback") as said:
        assert at_random(domain).mean_return == at_random(domain).mean_return == 0
    assert len(said) == 1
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
def test_a_program_serves_nearby_times_and_those_that_give_its_shape(
    is_room_cheap, for_less, monkeypatch
):
    cache = open_cache(paying(), Guides(), None, jax.devices())

    def search_shape(domain, settings, guides, cost):
        return SimpleNamespace(size=min(settings.seconds, cost), is_room_cheap=is_room_cheap)

    def sized_for(seconds):
        serves = planning_actor.PlanningActor(paying(), make_settings(seconds=seconds)).is_served_by
        return reuse.timed_program(cache, seconds, "", serves, lambda: (seconds, 5))

    monkeypatch.setattr(planning_actor, "search_shape", search_shape)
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
