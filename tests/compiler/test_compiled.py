"""What the compiled planner holds, and where it can run."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests.compiling import optimised_hlo
from tests.plain.tables import as_domain, random_tables

ITERATIONS = 2000
DOMAIN = as_domain(random_tables(0))


def computations(hlo):
    """Each computation's instructions, by name."""
    found = re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL)
    return dict(found)


def large_moves_in_loops(function, size, *arguments):
    """The copies and selects of at least `size` elements that any loop runs, however deep."""
    hlo = optimised_hlo(function, *arguments)
    bodies, seen = computations(hlo), set()
    waiting = set(re.findall(r"(?:body|condition)=%?([\w.-]+)", hlo))
    assert waiting
    while waiting:
        seen |= waiting
        named = {word for name in waiting for word in re.findall(r"[\w.-]+", bodies[name])}
        waiting = named & bodies.keys() - seen
    moves = r"= \w+\[([\d,]+)\]\S* (copy|select)\("
    return [
        (name, operation, shape)
        for name in seen
        for shape, operation in re.findall(moves, bodies[name])
        if math.prod(map(int, shape.split(","))) >= size
    ]


def test_the_check_sees_a_loop_that_selects_over_its_carry():
    def naive(limit):
        def visit(carry):
            return carry[0] + 1, carry[1].at[carry[0]].add(1.0)

        return jax.lax.while_loop(lambda c: c[0] < limit, visit, (0, jnp.zeros(ITERATIONS)))

    assert large_moves_in_loops(jax.vmap(naive), ITERATIONS, np.arange(4))


def test_one_search_never_copies_its_tree():
    plan = jaxupo.planner(DOMAIN, ITERATIONS, agent="mcts")
    assert large_moves_in_loops(plan, ITERATIONS, jax.random.key(0), np.int32(0)) == []


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"agent": "paired"}, marks=pytest.mark.thorough),
        pytest.param({"prior": lambda state, _: jnp.arange(3.0)}, marks=pytest.mark.thorough),
        pytest.param(
            {
                "prior": lambda state, _: (
                    jnp.cos(state * jnp.arange(400.0)) @ np.eye(400, 3, dtype="f")
                )
            },
            marks=pytest.mark.thorough,
        ),
        pytest.param(
            {"root": "uniform", "elimination": 0.9, "pairing": True}, marks=pytest.mark.thorough
        ),
    ],
)
def test_a_batch_of_searches_never_copies_its_trees(options):
    plan = jax.vmap(jax.vmap(jaxupo.planner(DOMAIN, ITERATIONS, **options)))
    keys, numbers = jax.random.split(jax.random.key(0), (2, 4)), np.zeros((2, 4), np.int32)
    assert large_moves_in_loops(plan, ITERATIONS, keys, numbers, numbers) == []


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sysadmin", {}),
        (None, {"trees": 2, "std_interval": "kurtosis", "root": "uniform", "elimination": 0.9}),
        (None, {"grouping": "emd", "threshold": 1.0, "transpositions": True}),
    ],
    ids=["default", "kurtosis", "emd"],
)
def test_it_lowers_for_gpu_and_tpu_without_the_host(name, options):
    domain = DOMAIN if name is None else jaxupo.make(name)
    plan = jaxupo.planner(domain, **options)
    batch = jax.jit(jax.vmap(lambda key: plan(key, domain.reset(key)).action))
    exported = jax.export.export(batch, platforms=["cuda", "tpu"])(np.zeros((8, 2), np.uint32))
    assert exported.platforms == ("cuda", "tpu")
    assert "stablehlo.while" in exported.mlir_module()
    assert not re.search(
        r"custom_call @\w*callback|stablehlo\.(send|outfeed)", exported.mlir_module()
    )
    assert not (exported.ordered_effects or exported.unordered_effects)
