"""Seeded random expressions against pyRDDLGym's NumPy simulator, in each form of the step.

They are built so that float32 and float64 agree exactly: numbers are small multiples of 1/4, and a
quotient that may not be one is at once rounded or compared.
"""

import random

import jax
import numpy as np
import pytest

import jaxupo

pytest.importorskip("pyRDDLGym")

from jaxupo.compiler.lanes.kernels import fits_one_kernel
from jaxupo.compiler.rewriting.keys import cheap_key
from jaxupo.problem.hashing import Stream
from tests.adapters.small_rddl import GO, load, load_both
from tests.compiler.in_lanes import in_lanes

KEY = jax.random.key(0)
EXPRESSIONS, STATES = 30, 16
DIVISORS = [3, 7, 41, 47, 55, 61, -7, -41, 4]  # most have a reciprocal that misses whole quotients

FLUENTS = f"""{GO}
    D(o) : {{non-fluent, int, default = 41}}; SIZE : {{non-fluent, real, default = 47.0}};
    NONE : {{non-fluent, int, default = 0}}; SOME(o) : {{non-fluent, int, default = 0}};
    k(o) : {{state-fluent, int, default = 0}}; x(o) : {{state-fluent, real, default = 0.0}};
    d(o) : {{state-fluent, int, default = 1}}; size : {{state-fluent, real, default = 1.0}};
    p(o) : {{state-fluent, bool, default = false}}; v(o) : {{state-fluent, e, default = @lo}};
    none : {{state-fluent, int, default = 0}}; rate : {{state-fluent, real, default = 0.0}};
    big : {{state-fluent, int, default = 100000}};
    ratio : {{interm-fluent, real}}; tenth(o) : {{interm-fluent, real}};"""
CPFS = """k'(?o) = k(?o); x'(?o) = x(?o); d'(?o) = d(?o); size' = size; p'(?o) = p(?o);
    v'(?o) = v(?o); none' = none; rate' = rate; big' = big;
    ratio = size / rate; tenth(?o) = 0.1 * x(?o);"""
FACTS = "D(a) = 7; D(b) = -55; SOME(b) = 3;"

# A word in angle brackets is replaced by one of its choices, and <same> repeats the last divisor.
# The simulator looks first at an operand that is a plain fluent, and otherwise at the left one.
GRAMMAR = {
    "int": """k(?o); none; 3; D(?o); SOME(?o);; <int> + <int>; <int> - <int>; -<int>; abs[<int>];
        <rounding>[<quotient>]; <rounding>[<quotient>]; <rounding>[<quotient>]; <rounding>[<real>];
        div[<int>, <whole>]; mod[<int>, <whole>]; div[<int>, k(?o)]; mod[<int>, k(?o)];
        min[<int>, <int>]; <bool> * <int>; if (<bool>) then <int> else <int>;
        <zero> * <lost>; <lost> * none; <lost> * NONE; k(?o) * floor[10 / k(?o)];
        SOME(?o) * ceil[k(?o) / SOME(?o)]; prod_{?j : o} [if (?j == ?o) then none else <lost>];
        floor[log[pow[3, abs[k(?o)]], 3] + 0.5]; ceil[log[pow[2, 10 + abs[k(?o)]], 2] - 0.5];
        if (<false>) then <lost> else <int>;
        switch (v(?o)) { case @hi : <lost>, case @mid : <int>, default : <int> }""",
    "real": """x(?o); size; 2.5; rate;; <int>; <real> + <real>; <real> - <int>; max[<real>, <real>];
        (<real> * <divisor>) / <same>; ((<int> * <divisor> * 3) / <same>) / 3;
        fmod[<real>, <whole>]; avg_{?j : o} [3 * x(?j) + 3 * k(?o)];
        hypot[5 * k(?o), 12 * k(?o)];
        <zero> * <undefined>; <undefined> * rate; <undefined> * 0; ratio * none;
        NONE * (1 / NONE); <false> * <undefined>; if (<true>) then <real> else <undefined>;
        (x(?o) + 1048576.0) - 1048576.0; ((rate + big * 200) - 20000000.0) + 0.25;
        0.1 * x(?o) - 0.1 * max[x(?o), -99]; tenth(?o) - 0.1 * max[x(?o), -99]""",
    "bool": """p(?o); go; true;; <real> <relation> <real>; <quotient> <relation> <int>; ~<bool>;
        <divisor> / <same> <relation> 1; <bool> ^ <bool>; <bool> | <bool>; <bool> => <bool>;
        <false> ^ <doubt>; <doubt> ^ <false>; <true> | <doubt>; <doubt> | <true>;
        <false> => <doubt>; <doubt> => <true>; exists_{?j : o} [?j == ?o | <doubt>];
        forall_{?j : o} [?j ~= ?o ^ <doubt>]""",
    "quotient": "(<int> * <divisor>) / <same>; <int> / <divisor>; (3 * <divisor>) / <same>",
    "divisor": "7; 41; 55; 0.75; 4; D(?o); SIZE; d(?o); size; if (D(?o) > 0) then 41 else size",
    "whole": "7; -3; 4; D(?o); d(?o)",
    "zero": "none; rate; NONE; 0; k(?o) - k(?o); go",
    "false": "go; false; none > 0; NONE > 0",
    "true": "~go; true; rate == 0",
    "lost": "mod[big * big, 7]; big * big * big; floor[10 / rate]; div[big * big, 3]",
    "undefined": """<lost>; 1 / rate; ln[rate - 1]; ratio + 1; Exponential(1 / rate);
        pow[big * 1.0, 9]; (big * 100000000000000000000.0) * 100000000000000000000.0""",
    "doubt": "mod[big * big, 7] == 4; big * big == big * big + 1; floor[rate / rate] > 0",
    "rounding": "floor; ceil; round",
    "relation": "<; <=; ==; >=; >; ~=",
}


def expression(rng, word, depth):
    """At depth 0, only the choices before a double semicolon are taken."""
    leaves, _, others = GRAMMAR[word].partition(";;")
    choice = rng.choice((others if others and depth > 0 else leaves).split(";")).strip()
    filled, divisor = "", None
    while (start := choice.find("<")) >= 0 and choice[start + 1 : start + 2].isalpha():
        inner, rest = choice[start + 1 :].split(">", 1)
        part = divisor if inner == "same" else expression(rng, inner, depth - 1)
        divisor = part if inner == "divisor" else divisor
        filled, choice = filled + choice[:start] + part, rest
    text = " ".join((filled + choice).split())
    return text if word in ("rounding", "relation") else f"({text})"


def random_states(seed, start):
    rng, shape = np.random.default_rng(seed), (STATES, 3)
    drawn = {
        "k": rng.integers(-6, 7, shape),
        "x": rng.integers(-40, 40, shape) / 4,
        "d": rng.choice(DIVISORS, shape),
        "size": rng.choice(DIVISORS, STATES),
        "p": rng.random(shape) < 0.5,
        "v": rng.integers(2, size=shape),
    }
    return {
        name: np.broadcast_to(drawn.get(name, value), (STATES, *value.shape)).astype(value.dtype)
        for name, value in start.items()
    }


def simulated(reference, states):
    def successor(at):
        state = {name: value[at] for name, value in states.items()}
        wide = {"i": np.int64, "f": np.float64, "b": bool}
        reference.set_state({name: x.astype(wide[x.dtype.kind]) for name, x in state.items()})
        with np.errstate(all="ignore"):
            reference.step("noop")
        return reference.state()

    return jax.tree.map(lambda *parts: np.stack(parts), *map(successor, range(STATES)))


def compared(folder, seed):
    """For each form and expression: its values, the simulator's, and a label."""
    rng = random.Random(seed)
    texts = [expression(rng, rng.choice(["int", "real", "bool"]), 2) for _ in range(EXPRESSIONS)]
    fluents = "".join(
        f"r{at}(o) : {{state-fluent, real, default = 0}};" for at in range(len(texts))
    )
    cpfs = "".join(f"r{at}'(?o) = {text};" for at, text in enumerate(texts))
    domain, reference = load_both(folder, FLUENTS + fluents, CPFS + cpfs, facts=FACTS)
    states = random_states(seed, domain.reset(KEY))
    expected = simulated(reference, states)

    def step(state):
        return domain.step(cheap_key(Stream(np.uint32(1), np.uint32(2))), state, 0)[0]

    single = jax.jit(step)
    each = [single({name: x[at] for name, x in states.items()}) for at in range(STATES)]
    forms = {
        "jit": jax.tree.map(lambda *parts: np.stack(parts), *each),
        "lanes": jax.jit(in_lanes(step, unrolls=False))(states),
        "scalars": jax.jit(in_lanes(step, unrolls=True))(states),
    }
    for form, results in forms.items():
        for at, text in enumerate(texts):
            yield np.asarray(results[f"r{at}"]), expected[f"r{at}"], f"{form}: {text}"


def test_random_expressions(tmp_path):
    for ours, theirs, label in compared(tmp_path, seed=0):
        np.testing.assert_array_equal(ours, theirs, label)


RIGHT = {
    "ceil[(none + 21) / 7]": 3,
    "if ((none + 47) / SIZE < 1) then 1 else 0": 0,
    "floor[avg_{?o : o, ?j : o, ?l : o} [none + 3]]": 3,
    "floor[log[none + 8192, 2]] + floor[log[none + 100, 10]]": 15,
    "1 + none * floor[10 / rate]": 1,
    "1 + rate * Exponential(1 / rate)": 1,
    "1 + none * (~go * pow[10.0, 30] * pow[10.0, 30])": 1,
    "1 + none * mod[big * big, 7]": 1,
    "1 + ratio * none + NONE * (1 / NONE)": 1,
    "if (go ^ (mod[big * big, 7] == 4)) then 2 else 1": 1,
}


def test_the_step_the_mask_and_the_search_agree(tmp_path):
    reward = " + ".join(f"{2**at} * (({x}) == {y})" for at, (x, y) in enumerate(RIGHT.items()))
    rules = "action-preconditions { go => (none + 41) / 41 < 1; };"
    domain = load(tmp_path, FLUENTS, CPFS, rules, reward, FACTS)
    state, all_right = domain.reset(KEY), 2 ** len(RIGHT) - 1
    assert domain.step(KEY, state, 0)[1] == all_right
    assert domain.legal_actions(state).tolist() == [True, False]
    plan = jax.jit(jaxupo.planner(domain, iterations=4, lookahead=1))
    decision = plan(KEY, state)
    assert decision.q_values[0] == all_right and decision.visits[1] == 0
    assert fits_one_kernel(jax.make_jaxpr(lambda: domain.step(KEY, state, 0))().jaxpr)


@pytest.mark.parametrize(
    "text",
    [
        "(none + 1) * mod[big * big, 7]",
        "~go ^ (mod[big * big, 7] == 4)",
        "(65536 + none) * 65536 * mod[big * big, 7]",  # the first factor wraps to 0
        "div[none - 2147483647 - 1, none - 1]",
    ],
)
def test_a_guard_that_lets_a_lost_integer_through_does_not_hide_it(tmp_path, text):
    domain = load(tmp_path, FLUENTS, CPFS, reward=text)
    with pytest.raises(jaxupo.JaxupoError, match="integer in the reward"):
        domain.step(KEY, domain.reset(KEY), 0)
