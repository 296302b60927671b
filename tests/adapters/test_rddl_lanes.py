"""Among many lanes, the search's forms of an RDDL model give what the domain itself gives."""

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
from tests.compiling import quick_jit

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
        successor = (packing.pack if unrolls else domain.step.narrowed)(successor)
        expected = (successor, reward), packing.as_words([domain.legal_actions(state)])
        return over_lanes(in_lanes, (stream, root, action), model), expected

    actions = RANDOM.integers(domain.num_actions, size=MANY_LANES)
    found, expected = quick_jit(jax.vmap(both))(streams, states, actions)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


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
    np.testing.assert_array_equal(quick_jit(jax.vmap(domain.legal_actions))(states), expected)
