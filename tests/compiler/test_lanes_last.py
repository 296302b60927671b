"""Keeping the lanes last gives what `jax.vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxupo.compiler.lanes import lanes_last

LANES = 5
RANDOM = np.random.default_rng(0)
GRIDS = RANDOM.integers(-9, 9, (LANES, 6, 7)).astype(np.int32)
ACTIONS = RANDOM.integers(6, size=LANES).astype(np.int32)
TABLE = RANDOM.integers(9, size=(6, 7)).astype(np.int32)
PLACES = RANDOM.integers(6, size=(4, 3))

# Floats are whole numbers, so the order of a sum cannot matter.
SUITED = {
    "scalar operand": lambda grid, action: grid * action + 1,
    "choice": lambda grid, action: jnp.where(action > 2, grid, TABLE),
    "clamp": lambda grid, action: lax.clamp(-action, grid, action),
    "outer": lambda grid, action: grid[:, :1] - grid[:1] * 0.5,
    "constant": lambda grid, action: jnp.arange(3),
    "table": lambda grid, action: jnp.asarray(TABLE)[action] + grid[0],
    "rows": lambda grid, action: grid[PLACES],
    "columns": lambda grid, action: grid[:, PLACES],
    "cells": lambda grid, action: grid[PLACES, PLACES[::-1]],
    "outside": lambda grid, action: grid.at[PLACES + 2].get(mode="fill", fill_value=-1),
    "shapes": lambda grid, action: jnp.tile(grid.T.reshape(2, 1, 21), (2, 1, 1)).squeeze(1)[::-1],
    "parts": lambda grid, action: jnp.split(jnp.concatenate([grid, TABLE], 1), [3], 1),
    "stack": lambda grid, action: jnp.unstack(jnp.stack([grid, TABLE], 2), axis=1),
    "pad": lambda grid, action: jnp.pad(grid, 1),
    "short": lambda grid, action: [grid.max(0), grid.min(1), grid.prod(0), (grid > 7).any(1)],
    "long": lambda grid, action: [(grid * 1.0).sum(), (grid > -9).all(), grid.max()],
    "none": lambda grid, action: grid[:0].sum(0),
    "pair": lambda grid, action: lax.reduce(
        (grid, -grid), (0, -99), lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])), (0, 1)
    ),
    "counts": lambda grid, action: [(grid > 0).sum(1) * 19 - 7, (grid > -9).sum(1) * 19 == 133],
    "long counts": lambda grid, action: [jnp.tile(grid > -9, n).sum() for n in (3, 4)],
    "bytes": lambda grid, action: [
        jnp.where(grid > 0, (grid * 14).astype(np.int8).astype(int), -128) + n for n in (0, -1)
    ],
    "repeated": lambda grid, action: (grid[PLACES] * grid[PLACES[::-1]] + action)[PLACES % 4],
    "part of a join": lambda grid, action: -jnp.concatenate([grid[:0], TABLE, 2 * grid])[7:],
    "rows past a table": lambda grid, action: jnp.asarray(TABLE)[4 * action - 9],
    "draws": lambda grid, action: jax.random.bits(jax.random.key(action), (3,)),
    "call": lambda grid, action: jax.nn.relu(jax.jit(lambda x: x * TABLE)(grid * 1.0)),
}
UNSUITED = {
    "read": lambda grid, action: grid[action],
    "write": lambda grid, action: grid.at[action].set(0),
    "sort": lambda grid, action: jnp.sort(grid),
    "loop": lambda grid, action: lax.fori_loop(0, action, lambda at, x: x + at, action),
}


def traced(function):
    closed = jax.make_jaxpr(function)(GRIDS[0], ACTIONS[0])
    return closed.jaxpr, closed.consts


@pytest.mark.parametrize("shares_grid", [False, True])
def test_it_gives_what_vmap_gives(shares_grid):
    def everything(grid, action):
        return jax.tree.leaves([function(grid, action) for function in SUITED.values()])

    def in_lanes(grids, actions):
        by_lane = [*[False] * len(consts), not shares_grid, True]
        return lanes_last.mapped(jaxpr, LANES, [*consts, grids, actions], by_lane)

    jaxpr, consts = traced(everything)
    grids, axis = (GRIDS[0], None) if shares_grid else (np.moveaxis(GRIDS, 0, -1), -1)
    expected = jax.jit(jax.vmap(everything, (axis, 0), -1))(grids, ACTIONS)
    for found, wanted in zip(jax.jit(in_lanes)(grids, ACTIONS), expected, strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize("name", SUITED | UNSUITED)
def test_it_refuses_places_that_differ_by_lane_and_what_it_has_no_rule_for(name):
    assert lanes_last.suits(*traced((SUITED | UNSUITED)[name])) == (name in SUITED)


def test_only_gathers_and_sums_along_an_axis_gain():
    names = ("rows", "short", "scalar operand", "long", "table")
    assert [name for name in names if lanes_last.gains(*traced(SUITED[name]))] == ["rows", "short"]
