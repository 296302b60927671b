"""Batches of searches on tables. Each combination of static options is compiled once."""

import functools

import jax
import numpy as np

import jaxupo
from tests.compiling import optimised_jit
from tests.plain.tables import as_domain, read_trajectory
from tests.plain.uct import Uct

DEPTH = 4
ITERATIONS = 48
LANES = 4000
_TRACED = {
    "exploration": 2.0,
    "root": False,
    "confidence": 0.9,
    "std_filter": True,
    "return_filter": True,
    "min_samples": 0,
}


@functools.cache
def compiled(is_small, **static):
    def one(key, tables, steps_left, params, traced):
        plan = jaxupo.planner(as_domain(tables), return_tree=True, **static, **traced)
        return plan(key, np.int32(0), steps_left, params)

    batch = jax.vmap(one, (0, None, None, None, None))
    return jax.jit(batch) if is_small else optimised_jit(batch, like_evaluate=True)


def search(tables, steps_left=DEPTH, *, lanes=LANES, params=None, **options):
    """The decisions of `lanes` independent searches, as NumPy arrays."""
    names = [*_TRACED, *{"elimination"} & set(options)]
    traced = {name: options.pop(name, _TRACED.get(name)) for name in names}
    for name in ("exploration", "confidence"):
        levels = np.atleast_1d(np.float32(traced[name]))
        traced[name] = np.pad(levels, (0, DEPTH + 1 - len(levels)), "edge")
    run = compiled(lanes < LANES, **{"iterations": ITERATIONS, "depth": DEPTH} | options)
    keys = np.random.default_rng(0).integers(2**32, size=(lanes, 2), dtype=np.uint32)
    return jax.device_get(run(keys, tables, steps_left, params, traced))


def long_search(tables, steps_left=DEPTH, **options):
    return search(tables, steps_left, lanes=24, iterations=4500, **options)


def lane(decisions, index):
    return jax.tree.map(lambda leaf: leaf[index], decisions)


def audit(decisions, tables, steps_left=DEPTH, *, lanes=24, slack=1e-4, rules=Uct, **options):
    """Check every step, return, visit count and Q of some searches against the plain UCT."""
    for decision in (lane(decisions, index) for index in range(lanes)):
        plain = rules(tables, steps_left, **options)
        for action, (*rewards, value) in zip(*decision.statistics.samples, strict=True):
            trajectory = read_trajectory(tables, np.array(rewards))
            assert trajectory[0][0] == action
            np.testing.assert_allclose(value, plain.audit(trajectory, slack), rtol=1e-5, atol=1e-5)
        (visits, q), tree = plain.arrays(), decision.tree
        used = [0, *np.flatnonzero(tree.parent >= 0)]
        np.testing.assert_array_equal(tree.visits[used], visits)
        np.testing.assert_allclose(tree.q_values[used], q, rtol=1e-5, atol=1e-5)
        np.testing.assert_array_equal(decision.visits, visits[0])
        np.testing.assert_allclose(decision.q_values, q[0], rtol=1e-5, atol=1e-5)
