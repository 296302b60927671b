"""What each of the paper's domains promises."""

import inspect
import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.problem.registry import find_factory
from tests.domains import play
from tests.reference import rows

every_domain = pytest.mark.parametrize("name", sorted({row["domain"] for row in rows()}))

# Rates and costs whose default is None, in the forms that they accept.
LISTED_RATES = {
    "bandit": {"stds": [2.0, 3.0]},
    "game-of-life": {"noise_rates": 0.25},
    "manufacturer": {"prices": [1.0, 2.0, 3.0, 9.0], "trend_change_rates": 0.5},
    "push-your-luck": {"face_values": 2.0, "face_rates": [0.5, 0.125, 0.125, 0.125, 0.125, 0.0]},
    "skill-teaching": {
        "weights": 2.0,
        "high_answer_rates": 0.75,
        "medium_answer_rates": [0.5] * 6,
        "low_answer_rates": 0.25,
        "unready_medium_answer_rates": 0.25,
        "unready_low_answer_rates": 0.125,
        "forget_rates": 0.5,
    },
    "traffic": {"arrival_rates": np.array([0.5, 0.25, 0.75, 1.0], np.float32)},
}

# For each domain: the smallest instance, and one that passes 32 bits wherever sizes can.
SIZES = {
    "academic-advising": [{"courses": 1}, {"courses": 40}],
    "bandit": [{"means": [1.0], "repeats": 1}, {"means": [1, 2, 3], "repeats": 20}],
    "cooperative-recon": [{"rows": 1, "columns": 1}, {"rows": 6, "columns": 7}],
    "earth-observation": [{"longitudes": 1, "latitudes": 1}, {"longitudes": 11, "latitudes": 3}],
    "game-of-life": [{"rows": 1, "columns": 1}, {"rows": 10, "columns": 10}],
    "manufacturer": [{"inputs": 1, "price_factors": [1]}, {"inputs": 8}],
    "push-your-luck": [{"dice": 1, "faces": 1}, {"dice": 4, "faces": 40}],
    "sailing-wind": [{"size": 2}, {"size": 1000}],
    "saving": [{"min_price": 4, "loan_term": 1, "selling_window": 1}, {"max_price": 1000}],
    "skill-teaching": [{"skills": 1}, {"skills": 33}],
    "sysadmin": [{"machines": 1}, {"machines": 50}],
    "tamarisk": [{"reaches": 1, "slots": 1}, {"reaches": 7, "slots": 5}],
    "traffic": [{"rows": 1, "columns": 1}, {"rows": 2, "columns": 3}],
    "triangle-tireworld": [{"side": 3}, {"side": 11}],
    "wildfire": [{"rows": 1, "columns": 1}, {"rows": 5, "columns": 7}],
}


def defaults(function):
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


def rates_and_costs(name):
    floats = {
        parameter: value
        for parameter, value in defaults(find_factory(name)).items()
        if all(isinstance(leaf, float) for leaf in jax.tree.leaves(value) or [None])
    }
    return floats | LISTED_RATES.get(name, {})


def visited(name, count):
    """(key, state, action) from the middle of several random episodes."""
    episodes = play.random_play(name)
    at = min(11, len(episodes.states) - 1)
    for lane in np.flatnonzero(episodes.playing[at])[:count]:
        state = jax.tree.map(lambda leaf, lane=lane: leaf[int(lane)], episodes.states[at])
        yield jax.random.PRNGKey(lane), state, jnp.int32(episodes.actions[at, lane])


def assert_same_step(ours, theirs):
    jax.tree.map(np.testing.assert_array_equal, ours[0], theirs[0])
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-5, atol=1e-5)
    assert bool(ours[2]) == bool(theirs[2])


def types(domain):
    """The shapes and dtypes of the state, its successor, the reward, the flag and the mask."""

    def trace(key, action):
        state = domain.reset(key)
        mask = domain.legal_actions(state) if domain.legal_actions else None
        return state, *domain.step(key, state, action), mask

    shapes = jax.eval_shape(trace, jax.random.PRNGKey(0), jnp.int32(0))
    return jax.tree.map(
        lambda leaf: f"{leaf.dtype}{list(leaf.shape)}{'~' * leaf.weak_type}", shapes
    )


@every_domain
@pytest.mark.parametrize("x64", [False, True], ids=["x32", "x64"])
def test_shapes_and_dtypes_are_stable(name, x64):
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        domain = jaxupo.make(name)
        state, after, reward, done, mask = types(domain)
    assert after == state
    assert set(jax.tree.leaves(state)) <= {"uint32[]", "int32[]"}
    assert (reward, done) == ("float32[]", "bool[]")
    assert mask in (None, f"bool[{domain.num_actions}]")


@every_domain
def test_reachable_states_have_a_legal_action_and_a_finite_reward(name):
    episodes = play.random_play(name)
    assert (episodes.actions[episodes.playing] >= 0).all()
    assert np.isfinite(episodes.rewards).all()


@every_domain
def test_vmap_equals_a_loop(name):
    episodes = play.random_play(name)
    at = min(11, len(episodes.states) - 1)
    inputs = play.random_keys(np.random.default_rng(2)), episodes.states[at], episodes.actions[at]
    outputs = play.batched(name, "step")(*inputs)
    lanes = np.flatnonzero(episodes.playing[at])[:4]
    assert len(lanes) == 4
    for lane in lanes:
        one_in, one_out = jax.tree.map(lambda x, i=lane: jnp.asarray(x)[int(i)], (inputs, outputs))
        assert_same_step(play.domain(name).step(*one_in), one_out)


@every_domain
def test_any_action_can_be_stepped_in_any_state(name):
    rng = np.random.default_rng(3)
    states = play.random_play(name).states[-1]
    for _ in range(5):
        actions = rng.integers(play.domain(name).num_actions, size=play.SAMPLES, dtype=np.int32)
        states, rewards, _ = play.batched(name, "step")(play.random_keys(rng), states, actions)
        assert np.isfinite(rewards).all()


@every_domain
def test_names_and_descriptions(name):
    domain, factory = play.domain(name), find_factory(name)
    assert domain.name == name
    assert domain.horizon == (1 if name == "bandit" else 50)
    assert len(set(domain.action_names)) == domain.num_actions
    assert re.fullmatch(r"[A-Z].*\.", inspect.getdoc(factory).splitlines()[0])
    for parameter in inspect.signature(factory).parameters.values():
        assert parameter.kind == parameter.KEYWORD_ONLY
        assert f"\n    {parameter.name}: " in inspect.getdoc(factory)


@every_domain
def test_states_can_be_made_and_shown(name):
    domain = play.domain(name)
    initial = domain.reset(jax.random.key(0))
    values = {"price": int(initial.unpack().markup) - 4} if name == "saving" else {}
    jax.tree.map(np.testing.assert_array_equal, domain.make_state(**values), initial)
    texts = {domain.show_state(state) for _, state, _ in visited(name, 8)}
    assert len(texts) > 1 or name == "bandit"
    assert not any("Array" in text or "np." in text for text in texts)


@every_domain
def test_rates_and_costs_may_be_traced_and_batched(name):
    parameters = rates_and_costs(name)
    [inputs] = visited(name, 1)
    batch = jax.tree.map(lambda value: np.array([value, value], np.float32), parameters)
    outputs = jax.vmap(lambda values: jaxupo.make(name, **values).step(*inputs))(batch)
    expected = jaxupo.make(name, **parameters).step(*inputs)
    assert_same_step(jax.tree.map(lambda leaf: leaf[1], outputs), expected)


@every_domain
def test_float64_parameters_leave_the_reward_float32(name):
    def first_reward(values):
        domain, key = jaxupo.make(name, **values), jax.random.key(0)
        return domain.step(key, domain.reset(key), jnp.int32(0))[1]

    with jax.enable_x64(True):
        parameters = jax.tree.map(np.float64, rates_and_costs(name))
        assert jax.eval_shape(first_reward, parameters).dtype == jnp.float32


@every_domain
def test_other_defaults_follow_a_size(name):
    for sizes in SIZES[name]:
        domain = jaxupo.make(name, **sizes)
        state, after, *_ = types(domain)
        assert after == state
        assert domain.show_state(domain.make_state())


@every_domain
def test_nonsense_is_refused_by_name(name):
    for function in (find_factory(name), play.domain(name).make_state):
        bad_values = ("nonsense", float("nan"), ["nonsense"], {"a": 1}, [[[1]]])
        for parameter, value in itertools.product(defaults(function), bad_values):
            with pytest.raises(jaxupo.JaxupoError, match=rf"\b{parameter}\b"):
                function(**{parameter: value})


@every_domain
def test_rates_outside_0_to_1_are_refused(name):
    for parameter in defaults(find_factory(name)):
        for value in (-0.1, 1.1) if "_rate" in parameter else ():
            with pytest.raises(jaxupo.JaxupoError, match=rf"\b{parameter}\b"):
                jaxupo.make(name, **{parameter: value})


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("sysadmin", {"machines": 0}, "machines must be a whole number from 1 to 256"),
        ("sysadmin", {"links": [[0, 10]]}, r"links\[0\]\[1\] must be a whole number from 0 to 9"),
        ("game-of-life", {"rows": 20, "columns": 20}, "rows × columns is 400. Make it at most"),
        ("game-of-life", {"noise_rates": [0.1]}, "noise_rates must have 25 items, not 1"),
        ("bandit", {"means": []}, "means is empty"),
        ("bandit", {"stds": [1, -1]}, r"stds\[1\] must be a finite number of at least 0"),
        ("bandit", {"repeats": 4000}, "8,000 arms"),
        ("saving", {"min_price": 5}, "max_price must be a whole number from 5"),
        ("traffic", {"rows": 4, "columns": 4}, "Make it at most 12"),
        ("traffic", {"initial_cars": [[0, 6]]}, r"initial_cars\[0\]\[1\] .* from 0 to 5"),
        ("sailing-wind", {"left_turn_rates": 0.9}, "Make them sum to at most 1"),
        ("triangle-tireworld", {"side": 6}, "side must be odd"),
        ("manufacturer", {"initial_trends": "stabel"}, "Did you mean 'stable'"),
        ("manufacturer", {"price_factors": []}, "price_factors is empty"),
        ("push-your-luck", {"face_rates": [0.5] * 6}, "face_rates must sum to 1, not 3"),
        ("earth-observation", {"weather_rates": [[1, 1, 0]] * 3}, r"\[0\] must sum to 1"),
    ],
)
def test_errors_name_the_fix(name, parameters, message):
    with pytest.raises(jaxupo.JaxupoError, match=message):
        jaxupo.make(name, **parameters)


@every_domain
def test_the_manual_lists_every_parameter(name):
    manual = (Path(__file__).parents[2] / "docs" / "domains.md").read_text(encoding="utf-8")
    row = re.search(rf"## Parameters.*?^\| `{name}` ([^\n]*)", manual, re.DOTALL | re.MULTILINE)[1]
    accepted = [*defaults(find_factory(name)), *defaults(play.domain(name).make_state)]
    assert sorted(re.findall(r"`(\w+)`", row)) == sorted(accepted)
