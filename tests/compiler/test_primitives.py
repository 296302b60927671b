"""Every operation that the one kernel admits compiles inside it, in small and large batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from jaxupo.compiler.hints import Hint, marked
from jaxupo.compiler.lanes import kernels, loops
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.hoisting import hoist
from jaxupo.compiler.rewriting.keys import cheap_key
from jaxupo.problem.hashing import Stream

WIDTH = 12
UNARY = """abs acos asin atan cbrt ceil cos cosh erf erf_inv exp exp2 expm1 floor is_finite log
log1p logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne nextafter pow rem sub"
BITWISE = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic shift_right_logical"
REDUCTIONS = "sum prod max min argmax argmin any all"
RUNNING = (lax.cumsum, lax.cummax, lax.cummin)


def whole(x, dtype=jnp.int32):
    return jnp.floor(x * 8).astype(dtype)


def keyed(x, impl):
    if impl == "cheap":
        key = cheap_key(Stream(whole(x[0], jnp.uint32), jnp.uint32(1)))
    else:
        key = jax.random.key(whole(x[0]), impl=impl)
    key = jax.random.fold_in(jax.random.split(key)[1], 3)
    return jax.random.uniform(key, (WIDTH,)), jax.random.key_data(key) >> 20


def paired_reduce(x):
    return lax.reduce((x, -x), (0.0, 0.0), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))[0]


def shapes(x):
    square = jnp.concatenate([x, x[::-1]]).reshape(4, 6).T
    parts = [*jnp.split(x, 2), *jnp.unstack(square), jnp.stack([x, x]), jnp.tile(x, 2)]
    return [*parts, jnp.pad(x, 2), x[None].squeeze(), jnp.copy(x), x + jnp.arange(WIDTH)]


def calls(x):
    mapped = jax.custom_batching.sequential_vmap(jnp.sin)
    branch = lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos)
    return jax.nn.relu(x), mapped(x), branch, jax.grad(lambda y: (y * y + y)[3])(x)


CASES = {
    "unary": lambda x: [getattr(lax, name)(x) for name in UNARY.split()],
    "binary": lambda x: [getattr(lax, name)(x, x[::-1]) for name in BINARY.split()],
    "bitwise": lambda x: [getattr(lax, name)(whole(x), whole(x)[::-1]) for name in BITWISE.split()],
    "bits": lambda x: [
        lax.clz(whole(x)),
        lax.population_count(whole(x)),
        ~whole(x),
        x.view(jnp.int32) >> 20,
    ],
    "choices": lambda x: [lax.clamp(0.3, x, 0.6), jnp.where(x > 0.5, x, 0), x**3],
    "order": lambda x: (
        jnp.searchsorted(x, x[::-1], method="compare_all")
        + jnp.searchsorted(x, x, "right", method="compare_all")
    ),
    "hints": lambda x: marked(whole(x), Hint.BYTE),
    "shapes": shapes,
    "indexing": lambda x: [x[whole(x)], lax.dynamic_slice(x, [whole(x[0])], [3])],
    "update": lambda x: lax.dynamic_update_slice(x, x[:2], [5]),
    "loops": lambda x: [
        lax.scan(lambda total, y: (total + y, total), 0.0, x)[1],
        lax.while_loop(lambda y: y[0] < 2, lambda y: y + 0.5, x),
        lax.cond(x[0] > 0.5, jnp.sin, jnp.cos, x),
    ],
    "calls": calls,
    "stored": lambda x: kernels.stored(2 * x) + x,
    "paired reduce": paired_reduce,
    **{f"{impl} keys": lambda x, impl=impl: keyed(x, impl) for impl in ("cheap", "threefry2x32")},
    **{
        f"{name} of {dtype}": lambda x, name=name, dtype=dtype: getattr(jnp, name)(
            whole(x, dtype) % 3
        )
        for name in REDUCTIONS.split()
        for dtype in ("float32", "int32")
    },
    **{
        f"running {dtype}": lambda x, dtype=dtype: [
            part
            for run in RUNNING
            for part in (
                run(whole(x, dtype))[-1],
                run(whole(x, dtype)[::-1], reverse=True)[:2],
            )
        ]
        for dtype in ("float32", "bfloat16", "int32", "int8")
    },
    "narrow sums": lambda x: [whole(x, dtype).sum(dtype=dtype) for dtype in ("int8", "bfloat16")],
}
# These come from the search's own code, from `shard_map`, or from other versions of JAX.
NOT_FROM_MODELS = {
    "closed_call",
    "eq_to",
    "le_to",
    "lt_to",
    "pvary",
    "reshard",
    "stack",
    "tile",
    "unstack",
}


def flat(case):
    return lambda x: jnp.concatenate([jnp.ravel(y).astype(float) for y in jax.tree.leaves(case(x))])


def in_a_kernel(function):
    def twice(x, mapped):
        first = jnp.zeros_like(mapped(x))
        return loops.repeat(2, lambda number, total: total + mapped(x + number / 64), first)

    return jax.vmap(lambda x: over_lanes(twice, x, hoist(function, x)))


@pytest.mark.parametrize("lanes", [1, 512])
@pytest.mark.parametrize("name", CASES)
def test_it_compiles_and_gives_what_vmap_gives(name, lanes):
    function = flat(CASES[name])
    x = (np.random.default_rng(0).integers(1, 60, (lanes, WIDTH)) / 64).astype(np.float32)
    both = jax.jit(
        lambda x: (
            in_a_kernel(function)(x),
            jax.vmap(lambda x: function(x) + function(x + 1 / 64))(x),
        )
    )
    np.testing.assert_allclose(*both(x), rtol=1e-4, atol=1e-5)


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


def test_the_cases_cover_the_list():
    x = np.zeros(WIDTH, np.float32)
    used = {name for case in CASES.values() for name in primitives(jax.make_jaxpr(case)(x).jaxpr)}
    assert kernels.PLAIN - used - NOT_FROM_MODELS == set()
