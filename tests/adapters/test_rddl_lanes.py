"""Among many lanes, the search's layouts of an RDDL model give what the domain itself gives."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import jaxupo
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.hoisting import keeps_lanes_last
from jaxupo.compiler.lanes.large import MANY_LANES
from jaxupo.compiler.rewriting import packing
from jaxupo.compiler.rewriting.keys import cheap_key
from jaxupo.problem.hashing import Stream
from jaxupo.simulation import layout
from jaxupo.simulation.tracing import trace_model

pytest.importorskip("pyRDDLGym")

from tests.adapters import small_rddl

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("unrolls", [False, True])
def test_a_step_and_its_mask_are_the_domains(monkeypatch, unrolls):
    monkeypatch.setattr(layout, "_MOST_UNROLLED", 8000 if unrolls else 1)
    monkeypatch.setattr(layout, "_LEAST_SHARING", 0)
    domain = jaxupo.make("rddl:RedFinnedBlueEye_ippc2018")
    start = domain.make_state()
    states = {name: RANDOM.integers(3, size=(MANY_LANES, *x.shape)) for name, x in start.items()}
    streams = Stream(*RANDOM.integers(2**32, size=(2, MANY_LANES), dtype=np.uint32))

    def in_lanes(inputs, model):
        return model.step(*inputs)[:2], model.legal(inputs[1])

    def both(stream, state, action):
        model, root = trace_model(domain, state, lanes=MANY_LANES)
        assert keeps_lanes_last(model.step) and isinstance(root, packing.Packed) == unrolls
        successor, reward, _ = domain.step(cheap_key(stream), state, action)
        narrowed = {name: enums.astype(np.int8) for name, enums in successor.items()}
        successor = packing.pack(successor) if unrolls else narrowed
        expected = (successor, reward), packing.as_words([domain.legal_actions(state)])
        return over_lanes(in_lanes, (stream, root, action), model), expected

    actions = RANDOM.integers(domain.num_actions, size=MANY_LANES)
    found, expected = jax.jit(jax.vmap(both))(streams, states, actions)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


def test_a_wrapped_model_compiles_as_the_bare_one_does(monkeypatch):
    monkeypatch.setattr(layout, "_MOST_UNROLLED", 1)
    bare = jaxupo.make("rddl:RedFinnedBlueEye_ippc2018")
    nested = jaxupo.Domain(
        num_actions=bare.num_actions,
        horizon=bare.horizon,
        reset=lambda key: {"inner": bare.reset(key)},
        step=lambda key, state, action: nest(*bare.step(key, state["inner"], action)),
        legal_actions=lambda state: bare.legal_actions(state["inner"]),
    )

    def nest(state, reward, done):
        return {"inner": state}, reward, done

    def program(domain):
        def in_lanes(inputs, model):
            return jax.tree.leaves((model.step(*inputs), model.legal(inputs[1])))

        def run(key, action):
            model, root = trace_model(domain, domain.reset(key), lanes=MANY_LANES)
            return over_lanes(in_lanes, (Stream.from_key(key), root, action), model)

        keys = jax.random.split(jax.random.key(0), MANY_LANES)
        return jax.jit(jax.vmap(run)).lower(keys, np.arange(MANY_LANES)).as_text()

    expected = program(bare)
    assert program(nested) == expected
    assert program(dataclasses.replace(bare, step=lambda *given: bare.step(*given))) == expected


@pytest.mark.parametrize(("written", "dtype"), [(None, np.int8), (300, np.int32)])
def test_a_wrapper_may_write_any_number_into_an_enum(tmp_path, written, dtype):
    enums = "".join(f"{name}(n) : {{state-fluent, e, default = @lo}};" for name in ("new", "last"))
    cpfs = "new'(?x) = if (go) then @hi else @mid; last'(?x) = new(?x);"
    bare = small_rddl.load(tmp_path, enums + small_rddl.GO, cpfs, many=40)

    def step(key, state, action):
        successor, _, done = bare.step(key, state, action)
        if written:
            successor["new"] = successor["new"].at[0].set(written)
        return successor, state["last"][0], done

    domain, stream = dataclasses.replace(bare, step=step), Stream(np.uint32(0), np.uint32(0))

    def third_reward(state):
        model, state = trace_model(domain, state)
        assert {leaf.dtype for leaf in jax.tree.leaves(state)} == {np.dtype(dtype)}
        for _ in range(3):
            state, reward, _ = model.step(stream, state, np.int32(1))
        return reward

    assert jax.jit(third_reward)(bare.make_state()) == (written or 2)


def test_the_mask_is_the_constraints_of_every_kind(tmp_path):
    fluents = """on(o) : {state-fluent, bool, default = false};
        at : {state-fluent, e, default = @lo}; room(e) : {non-fluent, int, default = 1};
        go(o) : {action-fluent, bool, default = false}; aim : {action-fluent, e, default = @lo};"""
    rules = """action-preconditions {
        forall_{?x : o} [go(?x) => (~on(?x) | aim == at)];
        (sum_{?x : o} [go(?x) + on(?x)]) <= 4 ^ (exists_{?x : o} [go(?x) ~= on(?x)]);
        (sum_{?x : o} [go(?x)]) <= room(at); };"""
    facts = "room(@mid) = 2; room(@hi) = 3;"
    domain = small_rddl.load(tmp_path, fluents, "on'(?x) = go(?x); at' = aim;", rules, facts=facts)
    cases = np.array(list(itertools.product([0, 1], [0, 1], [0, 1], range(3))))
    states = {"on": cases[:, :3] > 0, "at": cases[:, 3]}

    def holds(on, at, name):
        go = np.array([f"go({each})" in name for each in "abc"])
        aim = 1 * ("@mid" in name) + 2 * ("@hi" in name)
        is_free = aim == at or not (go & on).any()
        return is_free and go.sum() + on.sum() <= 4 and (go != on).any() and go.sum() <= at + 1

    expected = [[holds(x[:3] > 0, x[3], name) for name in domain.action_names] for x in cases]
    assert domain.num_actions == 24
    np.testing.assert_array_equal(jax.jit(jax.vmap(domain.legal_actions))(states), expected)
