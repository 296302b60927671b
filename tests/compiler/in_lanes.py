"""Running a function as the search runs a model: across lanes, in a loop, in one kernel."""

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import loops
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.compiler.lanes.hoisting import hoist
from jaxupo.compiler.rewriting.unrolling import unrolled


def in_lanes(function, unrolls):
    """Like `jax.vmap(function)`, for one argument. If it `unrolls`, it must have a scalar form."""

    def repeated(argument, mapped):
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped, argument))
        return loops.repeat(2, lambda number, last: mapped(argument), zeros)

    def one_lane(argument):
        form = hoist(function, argument)
        if unrolls:
            form = hoist(unrolled(form, argument), argument)
        return over_lanes(repeated, argument, form)

    return jax.vmap(one_lane)
