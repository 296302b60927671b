"""The list of int actions, against trying every one in pyRDDLGym's simulator."""

import itertools

import jax
import numpy as np
import pytest

import jaxupo

pytest.importorskip("pyRDDLGym")

from tests.adapters.small_rddl import load, load_both

STOCK = "stock : {state-fluent, int, default = 2}; CAP(e) : {non-fluent, int, default = 1};"
BOUNDS = [  # each keeps every u within 4 of 0, given `stock` from 0 to 3
    "forall_{?e : e} [u(?e) >= -1 & u(?e) <= CAP(?e)]; u(@lo) <= 0;",
    "u(@lo) >= 0 ^ u(@lo) < 2; u(@mid) == 1; 3 > u(@hi); -2 < u(@hi);",
    "forall_{?e : e} [u(?e) >= 0]; (sum_{?e : e} [CAP(?e) * u(?e)]) <= 3;",
    "forall_{?e : e} [abs[u(?e) - 1] <= CAP(?e)];",
    "(sum_{?e : e} [pow[u(?e), 2]]) <= 5;",
    "forall_{?e : e} [u(?e) * u(?e) < exp[CAP(?e)]];",
    "0 <= u(@lo); u(@lo) <= u(@mid); u(@mid) <= u(@hi); u(@hi) / 2 <= 1.6;",
    "forall_{?e : e} [u(?e) == 0 | u(?e) == 3 | u(?e) == -2];",
    "forall_{?e : e} [~(u(?e) < 0) ^ u(?e) <= stock];",
    "forall_{?e : e} [u(?e) >= 0 ^ (CAP(?e) > 1 => u(?e) <= 3) ^ (CAP(?e) <= 1 => u(?e) <= 1)];",
    "forall_{?e : e} [u(?e) >= -1 ^ u(?e) <= (if (stock > 1) then 2 else 0)];",
    "(max_{?e : e} [u(?e)]) <= 1; (min_{?e : e} [u(?e)]) >= -1;",
    "u(@lo) + u(@hi) <= 2; u(@lo) - u(@hi) <= 2; u(@hi) - u(@lo) <= 2; u(@lo) + u(@hi) >= -2;"
    "u(@mid) == 0;",
]
EXTRAS = ["", "u(@lo) + u(@hi) ~= stock;", "u(@mid) >= u(@hi) - 1;", "mod[u(@hi), 2] == 0;"]


@pytest.mark.parametrize("seed", range(2 * len(BOUNDS)))
def test_the_legal_actions_are_those_of_brute_force(tmp_path, seed):
    rng = np.random.default_rng(seed)
    concurrent = 3 if seed < len(BOUNDS) else rng.integers(1, 3)
    domain, reference = load_both(
        tmp_path,
        STOCK + "u(e) : {action-fluent, int, default = 0};",
        "stock' = stock;",
        f"action-preconditions {{ {BOUNDS[seed % len(BOUNDS)]} {rng.choice(EXTRAS)} }};"
        "state-invariants { stock >= 0; stock <= 3; };",
        facts=f"CAP(@hi) = 2; CAP(@mid) = {rng.integers(1, 3)};",
        concurrent=concurrent,
    )
    for stock in (0, 3):
        reference.set_state({"stock": stock})
        allowed = {
            " + ".join(f"u({e})={x}" for e, x in zip(("lo", "mid", "hi"), u, strict=True) if x)
            or "noop"
            for u in itertools.product(range(-4, 5), repeat=3)
            if np.count_nonzero(u) <= concurrent
            and reference.simulator.check_action_preconditions({"u": np.array(u)}, silent=True)
        }
        state = domain.make_state(stock=stock)
        mask = domain.legal_actions(state) if domain.legal_actions else [True] * domain.num_actions
        assert set(itertools.compress(domain.action_names, np.asarray(mask))) == allowed


def with_action(folder, fluent, rule, concurrent="pos-inf"):
    declared = f"{STOCK} {fluent} : {{action-fluent, int, default = 0}};"
    rules = rule and f"action-preconditions {{ {rule} }};"
    return load(folder, declared, "stock' = stock;", rules, concurrent=concurrent)


def test_a_bound_on_the_diagonal_leaves_the_rest(tmp_path):
    rule = "forall_{?a : o, ?b : o} [u(?a, ?b) >= 0 ^ u(?a, ?b) <= 2];"
    rule += "forall_{?a : o} [u(?a, ?a) <= 0];"
    assert with_action(tmp_path, "u(o, o)", rule, concurrent=1).num_actions == 1 + 6 * 2


def test_acting_alone_bounds_a_sum(tmp_path):
    assert with_action(tmp_path, "u(o)", "abs[sum_{?a : o} [u(?a)]] <= 2;", 1).num_actions == 13


@pytest.mark.parametrize(("fluent", "shape"), [("u", ()), ("u(o)", (3,)), ("u(o, e)", (3, 3))])
def test_an_int_that_nothing_bounds_is_not_listed(tmp_path, fluent, shape):
    box = with_action(tmp_path, fluent, "").action_space["u"]
    assert (box.shape, box.dtype) == (shape, np.int32)
    assert np.isinf([box.low, box.high]).all()


def test_moves_without_a_road_are_left_out_only_where_the_list_would_be_too_long():
    small, large = (jaxupo.make("rddl:TriangleTireworld_MDP_ippc2014", instance=n) for n in (5, 10))
    assert small.num_actions == 1 + 28 * 28 + 28 + 1
    moves = [name for name in large.action_names if name.startswith("move-car")]
    assert "move-car(la1a1, la1a2)" in moves and "move-car(la1a1, la1a3)" not in moves
    assert large.num_actions == 1 + len(moves) + 66 + 1


@pytest.mark.parametrize(("rule", "idle"), [("<= 1", []), ("== 1", ["try(n1)", "try(n2)"])])
def test_an_action_without_effect_stays_if_a_rule_may_need_it(tmp_path, rule, idle):
    domain = load(
        tmp_path,
        "WORKS(n) : {non-fluent, bool, default = false};"
        "PAYS(n) : {non-fluent, bool, default = false};"
        "won : {state-fluent, bool, default = false};"
        "try(n) : {action-fluent, bool, default = false};",
        "won' = exists_{?n : n} [WORKS(?n) ^ try(?n)];",
        f"action-preconditions {{ (sum_{{?n : n}} [(WORKS(?n) | PAYS(?n)) * try(?n)]) {rule}; }};",
        facts="WORKS(n7); PAYS(n1); PAYS(n2);",
        many=40,
    )
    assert [name for name in domain.action_names if name != "noop"] == [*idle, "try(n7)"]
    key = jax.random.key(0)
    assert domain.step(key, domain.reset(key), domain.num_actions - 1)[0]["won"]
