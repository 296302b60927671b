"""Every operator, function, aggregation and distribution, against pyRDDLGym's NumPy simulator."""

import re

import jax
import numpy as np
import pytest
from scipy import stats

import jaxupo
from jaxupo import JaxupoError

pytest.importorskip("pyRDDLGym")

from jaxupo.rddl.ground import distributions, operators
from tests.adapters.small_rddl import GO, load, load_both

KEY = jax.random.key(0)
SAMPLES = 8000  # of each of three objects

# Each input is there as a fluent and, in capitals, as a non-fluent, which is folded at loading.
INPUTS = {
    "p(o)": ("bool", "false", {"a": "true", "c": "true"}),
    "q(o)": ("bool", "false", {"a": "true", "b": "true"}),
    "k(o)": ("int", "0", {"a": "7", "b": "-5"}),
    "m(o)": ("int", "2", {"a": "3", "b": "-4"}),
    "x(o)": ("real", "2.5", {"a": "-1.5", "b": "0.3"}),
    "y(o)": ("real", "0.9", {"a": "0.25", "b": "0.5"}),
    "v(o)": ("e", "@lo", {"a": "@hi", "b": "@mid"}),
    "w(e)": ("real", "0.5", {"@lo": "0.2", "@mid": "0.3"}),
    "link(o, o)": ("bool", "false", {"a, b": "true", "a, c": "true", "c, c": "true"}),
    "cov(o, o)": ("real", "0.5", {"a, a": "2.0", "b, b": "1.0", "c, c": "3.0"}),
    "odds(o)": ("real", "0.5", {"a": "0.2", "b": "0.3"}),
    "ten": ("int", "10", {}),
}
PAIRS = ["k(?o), m(?o)", "x(?o), y(?o)", "k(?o), x(?o)", "p(?o), q(?o)", "p(?o), m(?o)"]
OPERATORS = "+ - * < <= > >= == ~="
FUNCTIONS = "abs sgn round floor ceil cos sin tan atan cosh sinh tanh exp"
EXACT = [
    *(pair.replace(",", f" {op}") for op in OPERATORS.split() for pair in PAIRS),
    *(pair.replace(",", " /") for pair in [*PAIRS[:3], PAIRS[4]]),
    *(f"p(?o) {op} q(?o)" for op in ["^", "&", "|", "=>", "<=>"]),
    *["~p(?o)", "-p(?o)", "-k(?o)", "-x(?o)", "(k(?o) ~= 0) * (1 / k(?o) > 0)"],
    *(f"{name}[{value}(?o)]" for name in FUNCTIONS.split() for value in "xkp"),
    *(f"{name}[{x}]" for name in ("acos", "asin") for x in ("y(?o)", "p(?o)")),
    *(f"{f}[{x}]" for f in ("ln", "sqrt", "lngamma", "gamma") for x in ("y(?o)", "abs[m(?o)] + 1")),
    *(f"{name}[{pair}]" for name in ("min", "max", "hypot") for pair in PAIRS),
    *(f"fmod[{pair}]" for pair in PAIRS[:3]),
    *(f"{name}[k(?o), {by}]" for name in ("div", "mod") for by in ("m(?o)", "q(?o)")),
    *["pow[k(?o), 3]", "pow[m(?o), abs[k(?o)]]", "pow[x(?o), 2]", "pow[y(?o), x(?o)]"],
    *["log[y(?o), 2]", "log[abs[m(?o)], ten]", "100000 * 100000", "k(?o) * 100000 * 100000"],
    *["k(?o) * 1000000000 > m(?o) * 2000000000", "min[k(?o) * 1000000000, 5]", "pow[ten, 12]"],
    *(
        f"{name}_{{?j : o}} [{body}]"
        for name in ("sum", "prod", "avg", "min", "max")
        for body in ("x(?j) + k(?o)", "m(?j)", "p(?j)", "link(?o, ?j) * k(?j)", "2")
    ),
    *(
        f"{name}_{{?i : o, ?j : o}} [link(?i, ?j) {op} link(?o, ?i) ^ p(?j)]"
        for name, op in (("exists", "^"), ("forall", "=>"), ("sum", "^"))
    ),
    "prod_{?j : o} [if (link(?o, ?j) ^ ?j ~= ?o) then x(?j) else 1]",
    *(f"y({name}_{{?j : o}} [link(?o, ?j) * x(?j)])" for name in ("argmin", "argmax")),
    *["link(?o, ?o)", "w(v(?o))", "w(@mid)", "v(?o) == @mid", "v(?o) ~= @lo"],
    *["if (p(?o)) then k(?o) else x(?o)", "if (p(?o)) then q(?o) else 2"],
    "switch (v(?o)) { case @hi : x(?o), case @lo : 1, case @mid : k(?o) }",
    "switch (v(?o)) { default : x(?o), case @mid : 4 }",
    *["KronDelta(k(?o))", "DiracDelta(x(?o))", "Bernoulli(1)", "Bernoulli(p(?o))"],
    "det_{?i : o, ?j : o} [cov(?i, ?j) + p(?o)]",
]
MATRICES = [  # the simulator allows no variable beside the row and the column
    f"{name}[row=?o, col=?n][cov(?o, ?n) + {skew} * link(?o, ?n)]"
    for name, skew in (("inverse", 1), ("pinverse", 1), ("cholesky", 0))
]
RANDOM = [
    *["Bernoulli(y(?o))", "Uniform(k(?o), 9)", "Uniform(0, 1)", "Normal(x(?o), y(?o))"],
    *["Normal(1, 4)", "Poisson(3)", "Poisson(40 * y(?o))", "Poisson(100000000)", "Exponential(2)"],
    *["Weibull(2, y(?o))", "Gamma(2, 3)", "Gamma(y(?o), 2)", "Binomial(ten, y(?o))"],
    *["Binomial(100000000, 0.3)", "NegativeBinomial(3, 0.4)", "NegativeBinomial(1.5, y(?o))"],
    *["Beta(2, y(?o))", "Geometric(y(?o))", "Pareto(3, 2)", "Student(4)", "Gumbel(1, 2)"],
    *["Laplace(x(?o), 2)", "Cauchy(1, 2)", "Gompertz(2, 3)", "ChiSquare(3)", "Kumaraswamy(2, 5)"],
    "w(v(?o)) + (Discrete(e, @hi : 0.7 - odds(?o), @lo : 0.3, @mid : odds(?o)) == @mid)",
    "UnnormDiscrete(e, @lo : 1, @mid : 0, @hi : abs[m(?o)]) == @hi",
    "y(Discrete_{?j : o} (odds(?j)))",
    "w(UnnormDiscrete_{?e : e} (w(?e) + p(?o)))",
    "sum_{?j : o} [Bernoulli(0.5)]",
    "sum_{?j : o} [link(?o, ?j) * Normal(0, 1)]",
    "Bernoulli(0.5) + Bernoulli(0.5)",
    "if (Bernoulli(0.3)) then Uniform(0, 1) else if (Bernoulli(0.5)) then Normal(3, 1) else 7",
    "MultivariateNormal[?o](x(_), cov(_, _))",
    "MultivariateStudent[?o](x(_), cov(_, _), ten)",
    "Dirichlet[?o](y(_))",
    "Multinomial[?o](ten, odds(_))",
]


def in_capitals(expression):
    for name in INPUTS:
        stem = name.partition("(")[0]
        expression = re.sub(rf"(?<![\w?@]){stem}\b", stem.upper(), expression)
    return expression


def results(folder, expressions, many=1, second="n"):
    """For each expression, float[3, many] from jaxupo and from the simulator."""
    fluents, cpfs, facts, start = [GO], [], [], []
    for name, (kind, default, values) in INPUTS.items():
        stem, _, parameters = name.partition("(")
        variables = {"": "", "o)": "(?i)", "e)": "(?i)", "o, o)": "(?i, ?j)"}[parameters]
        fluents.append(f"{name} : {{state-fluent, {kind}, default = {default}}};")
        fluents.append(f"{in_capitals(name)} : {{non-fluent, {kind}, default = {default}}};")
        cpfs.append(f"{stem}'{variables} = {stem}{variables};")
        start += [f"{stem}({objects}) = {value};" for objects, value in values.items()]
        facts += [f"{stem.upper()}({objects}) = {value};" for objects, value in values.items()]
    for at, expression in enumerate(expressions):
        fluents.append(f"r{at}(o, {second}) : {{state-fluent, real, default = 0}};")
        cpfs.append(f"r{at}'(?o, ?n) = {expression};")
    texts = {"facts": " ".join(facts), "start": " ".join(start), "many": many}
    domain, reference = load_both(folder, " ".join(fluents), " ".join(cpfs), **texts)
    with np.errstate(all="ignore"):
        reference.step("noop")
    ours, theirs = domain.step(KEY, domain.reset(KEY), 0)[0], reference.state()
    return {
        expression: (np.asarray(ours[f"r{at}"], float), np.asarray(theirs[f"r{at}"], float))
        for at, expression in enumerate(expressions)
    }


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    expressions = [*EXACT, *MATRICES]
    expressions += map(in_capitals, expressions[:])
    return results(tmp_path_factory.mktemp("exact"), expressions, second="o")


@pytest.fixture(scope="module")
def random(tmp_path_factory):
    return results(tmp_path_factory.mktemp("random"), RANDOM, SAMPLES)


def test_the_tables_leave_nothing_out():
    text = " ".join(EXACT + MATRICES + RANDOM)
    names = [*operators.ELEMENTWISE, *operators.MATRIX_FUNCTIONS, *distributions.KINDS]
    names += [name.removesuffix("imum") + "_" for name in operators.AGGREGATIONS]
    assert [name for name in names if name not in text] == ["neg"]


@pytest.mark.parametrize("expression", EXACT + MATRICES)
def test_values(exact, expression):
    for spelling in (expression, in_capitals(expression)):
        np.testing.assert_allclose(*exact[spelling], rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize("expression", RANDOM)
def test_distributions(random, expression):
    ours, theirs = (np.float32(each).astype(float) for each in random[expression])
    for own, other in zip(ours, theirs, strict=True):
        assert stats.ks_2samp(own.round(5), other.round(5), method="asymp").pvalue > 1e-4
        if not expression.startswith("Cauchy"):
            assert abs(own.mean() - other.mean()) <= 4.5 * np.sqrt(2 * other.var() / SAMPLES) + 1e-6
    # Objects are independent, or as dependent as the simulator's vectors make them.
    varies = theirs.std(axis=1) > 0
    own, other = (np.corrcoef(stats.rankdata(x[varies], axis=1)) for x in (ours, theirs))
    np.testing.assert_allclose(own, other, atol=0.065)


def test_different_fluents_are_independent(random):
    first = stats.rankdata([ours[2] for ours, _ in random.values()], axis=1)
    np.testing.assert_allclose(np.corrcoef(first), np.eye(len(first)), atol=0.05)


def test_a_random_variable_keeps_its_draw_whatever_the_action():
    domain = jaxupo.make("rddl:SysAdmin_MDP_ippc2011")
    step = jax.vmap(jax.vmap(domain.step, (0, None, None)), (None, None, 0))
    running = step(jax.random.split(KEY, 200), domain.reset(KEY), np.arange(11))[0]["running"]
    expected = np.asarray(running[0]) | np.eye(11, 10, -1, dtype=bool)[:, None]
    assert not np.all(running[0])
    np.testing.assert_array_equal(running, expected)


COUNT = f"count : {{state-fluent, int, default = 2000000}}; {GO}"


@pytest.mark.parametrize(
    "expression",
    [
        "count * count",
        "-count * 1000 - count * 1000",
        "sum_{?o : o} [count * 1000]",
        "prod_{?o : o} [count]",
        "pow[count, 2]",
        "pow[2, 70]",
        "mod[count * count, 7]",
        "round[count * 10000.0]",
        "Poisson(count * 10000.0)",
        "count * count == count * count + 1",
        "count / 3",
        "3000000000",
    ],
)
def test_an_integer_that_does_not_fit_is_an_error(tmp_path, expression):
    domain = load(tmp_path, COUNT, f"count' = {expression};")
    with pytest.raises(JaxupoError, match=r"integer in count .*JAX_ENABLE_X64"):
        domain.step(KEY, domain.reset(KEY), 0)
    assert np.isnan(jax.jit(domain.step)(KEY, domain.reset(KEY), 0)[1])


def test_a_branch_that_is_not_taken_may_pass_the_range(tmp_path):
    domain = load(tmp_path, COUNT, "count' = if (go) then count * count else 2147483647 - count;")
    assert domain.step(KEY, domain.reset(KEY), 0)[0]["count"] == 2147483647 - 2000000


def test_evaluating_names_the_fluent_and_64_bits_are_the_way_out(tmp_path):
    parts = COUNT, "count' = count * 100;"
    with pytest.raises(JaxupoError, match=r"step 2 .* integer in count "):
        jaxupo.evaluate(load(tmp_path, *parts), agent="random", episodes=2)
    with jax.enable_x64(True):
        domain = load(tmp_path, *parts, reward="mod[count' + 5, 10] + count / 2000000")
        assert jaxupo.evaluate(domain, agent="random", episodes=2).mean_return == 25 + 101010101


def test_a_state_that_does_not_fit_is_refused(tmp_path):
    with pytest.raises(JaxupoError, match="count has a value outside the range of int32"):
        load(tmp_path, COUNT, "count' = count;", start="count = 3000000000;")
    with pytest.raises(JaxupoError, match="count has a value outside the range of int32"):
        load(tmp_path, COUNT, "count' = count;").make_state(count=2**31)


def test_an_unknown_function_is_the_files_fault(tmp_path):
    with pytest.raises(JaxupoError, match=r"domain\.rddl .* no function cube"):
        load(tmp_path, COUNT, "count' = cube[count];")


@pytest.mark.parametrize(
    ("place", "kind"),
    [
        ("jaxupo.rddl.ground.grounding.needed_rows", ZeroDivisionError),
        ("pyRDDLGym.core.compiler.tracer.RDDLObjectsTracer.trace", JaxupoError),
    ],
)
def test_a_failure_of_ours_or_the_librarys_is_not(greenhouse, monkeypatch, place, kind):
    monkeypatch.setattr(place, lambda *_: 1 / 0)
    with pytest.raises(kind) as raised:
        greenhouse()
    assert ".rddl" not in str(raised.value)
