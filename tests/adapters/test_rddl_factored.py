"""Factored RDDL actions, judged by pyRDDLGym's simulator."""

import itertools

import jax
import numpy as np
import pytest

import jaxupo
from jaxupo import JaxupoError
from jaxupo.actions import vectors
from jaxupo.rddl.actions import listed
from jaxupo.rddl.parsing import sources

pyRDDLGym = pytest.importorskip("pyRDDLGym")

from scripts.rddl_survey import Reference  # noqa: E402
from tests.adapters.small_rddl import load, load_both, write  # noqa: E402

STATE = "ok(n) : {state-fluent, bool, default = true}; stock : {state-fluent, int, default = 2};"
A, B = (f"{name}(n) : {{action-fluent, bool, default = false}};" for name in "ab")
MODE = "mode(n) : {action-fluent, e, default = @mid};"
SUM_A, SUM_B = (f"(sum_{{?n : n}} [{name}(?n)])" for name in "ab")
EACH = "forall_{?n : n}"


def problem(fluents, rules):
    """Every action fluent has an effect."""
    reads = {"a(": "a(?n)", "b(": "b(?n)", "mode(": "(mode(?n) == @hi)", "u(": "u(?n)"}
    total = " + ".join(text for start, text in reads.items() if start in fluents)
    return {
        "fluents": STATE + fluents,
        "cpfs": "ok'(?n) = ok(?n); stock' = stock;",
        "rules": f"action-preconditions {{ {rules} }};",
        "reward": f"sum_{{?n : n}} [{total}]",
    }


def completer(domain):
    return jax.jit(jax.vmap(domain.is_legal.complete, (None, 0)))


def names_of(domain, batch):
    batch = jax.device_get(batch)
    count = len(jax.tree.leaves(batch)[0])
    return [domain.action_name({k: v[at] for k, v in batch.items()}) for at in range(count)]


SMALL = {
    "masks and a budget": (A + B, f"{EACH} [a(?n) => ok(?n)]; {SUM_A} + 2 * {SUM_B} <= stock + 1;"),
    "exactly one, or forced": (A + B, f"{SUM_A} == 1; {EACH} [~ok(?n) => b(?n)];"),
    "a limit that a state lifts": (A + B, "(stock > 2) | ~(exists_{?n : n} [a(?n) ^ b(?n)]);"),
    "implications": (
        A + B,
        f"{EACH} [a(?n) => b(?n)]; {SUM_B} < stock; exists_{{?n : n}} [a(?n)];",
    ),
    "categories": (
        MODE + A,
        f"(sum_{{?n : n}} [mode(?n) == @hi]) + {SUM_A} <= 1; {EACH} [ok(?n) | mode(?n) ~= @mid];",
    ),
    "ints": (
        "u(n) : {action-fluent, int, default = 0};",
        f"{EACH} [u(?n) >= -1 ^ u(?n) <= 2]; (sum_{{?n : n}} [u(?n)]) == stock;",
    ),
    "a default of true": (
        A + "b(n) : {action-fluent, bool, default = true};",
        f"{SUM_B} >= stock; 0.3 * {SUM_A} <= 0.7;",
    ),
}


@pytest.mark.parametrize("case", SMALL)
def test_legal_actions_stay_and_all_others_become_legal(tmp_path, case):
    domain, reference = load_both(tmp_path, **problem(*SMALL[case]), many=3, actions="factored")
    space, complete = domain.action_space, completer(domain)
    rows = {
        name: list(itertools.product(*map(range, part.start, part.start + part.nvec)))
        for name, part in space.items()
    }
    columns = zip(*itertools.product(*rows.values()), strict=True)
    every = {name: np.array(x, space[name].dtype) for name, x in zip(rows, columns, strict=True)}
    names, x = names_of(domain, every), jax.vmap(lambda a: vectors.to_vector(space, a))(every)
    x = x * np.random.default_rng(0).uniform(0.1, 2, x.shape).astype(np.float32)
    test = jax.jit(jax.vmap(domain.is_legal, (None, 0)))
    for ok, stock in ([True, False, True], 2), ([False, False, True], 3):
        reference.set_state({"ok": ok, "stock": stock})
        state, allowed = domain.make_state(ok=ok, stock=stock), list(map(reference.allows, names))
        assert test(state, every).tolist() == allowed
        legal, (found, flags) = set(itertools.compress(names, allowed)), complete(state, x)
        found = names_of(domain, found)
        assert np.all(flags) and set(found) == legal
        assert all(old == new for old, new in zip(names, found, strict=True) if old in legal)


RARE = {
    "exactly 30": (A, f"{SUM_A} == 30;"),
    "equal pairs": (A + B, f"{EACH} [a(?n) <=> b(?n)]; {SUM_A} == 5; {SUM_B} >= 5;"),
    "a permutation": (
        "a(n) : {action-fluent, bool, default = false};"
        "at(e, n) : {action-fluent, bool, default = false};",
        "forall_{?e : e} [(sum_{?n : n} [at(?e, ?n)]) == 1];"
        f"{EACH} [(sum_{{?e : e}} [at(?e, ?n)]) == a(?n)];",
    ),
}


@pytest.mark.parametrize("case", RARE)
def test_legal_actions_are_found_where_they_are_rare(tmp_path, case):
    domain, reference = load_both(tmp_path, **problem(*RARE[case]), many=40, actions="factored")
    x = np.random.default_rng(0).uniform(-1, 1, (8, vectors.size(domain.action_space)))
    x[0] = vectors.default_vector(domain.action_space)
    found, flags = completer(domain)(domain.make_state(), x.astype(np.float32))
    names = names_of(domain, found)
    assert np.all(flags) and all(map(reference.allows, names)) and len(set(names)) == len(x)


def test_the_highest_priorities_that_fit_are_taken(tmp_path):
    rules = f"3 * {SUM_A} + {SUM_B} <= 4; {EACH} [a(?n) + b(?n) <= 1];"
    domain = load(tmp_path, **problem(A + B, rules), many=3, actions="factored")
    found, _ = completer(domain)(domain.make_state(), np.float32([[9, 8, -1, 7, 1, 2]]) / 10)
    assert names_of(domain, found) == ["a(n0) + b(n2)"]


@pytest.mark.parametrize("name", ["ChromaticDice", "EarthObservation", "PushYourLuck"])
def test_play_is_legal_where_doing_nothing_is_not(name):
    domain = jaxupo.make(f"rddl:{name}_ippc2018", instance=2, actions="factored")
    reference = Reference(sources.find(f"{name}_ippc2018", 2))
    complete, random = jax.jit(domain.is_legal.complete), np.random.default_rng(0)
    for step in range(8):
        x = random.uniform(-1, step % 2, vectors.size(domain.action_space)).astype(np.float32)
        action, is_legal = complete(domain.make_state(**reference.state()), x)
        assert is_legal
        reference.check(action)
        reference.step(action)


def test_a_long_list_is_not_built(tmp_path, monkeypatch):
    monkeypatch.setattr(listed, "_candidates", None)
    domain = load(tmp_path, **problem(A + B, f"{SUM_A} <= 1; {SUM_B} <= 1;"), many=200)
    assert domain.num_actions is None and domain.action_space["a"].shape == (200,)


def test_a_list_that_just_fits_is_kept(tmp_path):
    assert (
        load(tmp_path, **problem(A + B, f"{SUM_A} <= 1; {SUM_B} <= 1;"), many=63).num_actions
        == 4096
    )


def test_a_state_without_a_legal_action_is_an_error(tmp_path):
    domain = load(tmp_path, **problem(A, f"{SUM_A} > stock + 1;"), many=3, actions="factored")
    with pytest.raises(JaxupoError, match=r"No legal action was found at step 1 .*preconditions"):
        jaxupo.evaluate(domain, episodes=1, agent="random")


def test_the_agent_plays_joint_actions_that_cannot_be_listed(tmp_path):
    files = write(tmp_path, **problem(A, f"{EACH} [a(?n) => ok(?n)];"), many=30, concurrent=4)
    env = pyRDDLGym.make(*map(str, files), enforce_action_constraints=True)
    assert jaxupo.rddl_agent(env, iterations=500).evaluate(env)["mean"] == 4 * env.horizon


def test_an_enum_beside_a_real_is_a_category(tmp_path):
    fluents = MODE + "u(n) : {action-fluent, real, default = 0.0};"
    space = load(tmp_path, **problem(fluents, f"{EACH} [abs[u(?n)] <= 1];")).action_space
    assert isinstance(space["mode"], jaxupo.MultiDiscrete) and isinstance(space["u"], jaxupo.Box)


def test_an_unknown_form_of_actions_is_refused():
    with pytest.raises(JaxupoError, match="factored"):
        jaxupo.make("rddl:PushYourLuck_ippc2018", actions="factorised")
