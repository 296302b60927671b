"""Replacing the samplers of `jax.random` that loop with `problem/quantiles.py`.

Those are `poisson`, `binomial` and `gamma`, on which `beta`, `dirichlet`, `t` and others are built.
Only draws from the search's key change. A key that the model makes itself may stand for something
fixed, such as a map.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxupo.compiler.lanes.kernels import dear
from jaxupo.compiler.rewriting import keys, matching
from jaxupo.compiler.rewriting.jaxprs import (
    OfOthers,
    all_jaxprs,
    has_while,
    rewritten,
    without_dead_code,
)
from jaxupo.compiler.rewriting.matching import is_key
from jaxupo.problem import quantiles

_MAKING_KEYS = ("random_seed", "random_wrap")


def without_loops(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """For a function whose key is cheap."""
    return _with_quantiles(jaxpr, keys.cheap_dtype())


def without_threefry(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same if it makes a threefry key of a stream, which draws cheaply if it has no other."""
    sources, stream = _key_sources(jaxpr), set(jaxpr.invars[:2])
    for equation in jaxpr.eqns:  # what follows from the stream's two words
        if any(isinstance(atom, core.Var) and atom in stream for atom in equation.invars):
            stream.update(equation.outvars)
    if len(sources) != 1 or not any(each is sources[0] for each in stream):
        return jaxpr
    return rewritten(_with_quantiles(jaxpr, sources[0].aval.dtype), _on_cheap_key)


def _key_sources(jaxpr: core.Jaxpr) -> list[Any]:
    """The keys that it makes, closes over or is given, less those that it only hands on."""
    parts = list(all_jaxprs(jaxpr))
    equations = [equation for part in parts for equation in part.eqns]
    read = [atom for equation in equations for atom in equation.invars if is_key(atom)]
    sources = [each.outvars[0] for each in equations if each.primitive.name in _MAKING_KEYS]
    unused = {*sources, *jaxpr.invars}.difference(x for x in read if isinstance(x, core.Var))
    # Below the top, a key that a function returns may be read outside it.
    unused &= {*jaxpr.invars, *(result for each in jaxpr.eqns for result in each.outvars)}
    sources += [*jaxpr.invars, *(each for part in parts for each in part.constvars)]
    fixed = [atom for atom in read if isinstance(atom, core.Literal)]
    return [each for each in sources if is_key(each) and each not in unused] + fixed


def _on_cheap_key(equation: core.JaxprEqn, _: Any) -> Callable[..., Any] | None:
    def call(key: jax.Array, *others: jax.Array) -> Any:
        result = equation.primitive.bind(_cheap(key), *others, **equation.params)
        if equation.primitive.name == "random_bits":
            return result
        return jax.random.wrap_key_data(jax.random.key_data(result), impl="threefry2x32")

    is_dear = equation.primitive.name in keys.FUNCTIONS and not _has(equation, keys.cheap_dtype())
    return call if is_dear else None


def _has(equation: core.JaxprEqn, key_type: Any) -> bool:
    return any(is_key(atom) and atom.aval.dtype == key_type for atom in equation.invars)  # type: ignore[attr-defined]


def _cheap(key: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=keys.CHEAP)  # type: ignore[arg-type]


def _with_quantiles(jaxpr: core.Jaxpr, key_type: Any) -> core.Jaxpr:
    found: dict[core.Var, OfOthers] = {}
    for part in {id(each): each for each in all_jaxprs(jaxpr)}.values():
        found |= _draws(part, key_type)
    if not found:
        return jaxpr
    return without_dead_code(
        rewritten(jaxpr, lambda equation, _: found.get(next(iter(equation.outvars), None)))  # type: ignore[arg-type]
    )


def _draws(jaxpr: core.Jaxpr, key_type: Any) -> dict[core.Var, OfOthers]:
    """How to compute each result of a sampler in the jaxpr itself."""
    calls: list[tuple[Callable[..., Any], Any, list[Any]]] = []
    drawing = [equation for equation in jaxpr.eqns if _has(equation, key_type)]
    for equation in drawing:
        if equation.primitive.name == "random_gamma":
            sampler = functools.partial(_gamma, equation.params["log_space"])
            calls.append((sampler, equation.outvars[0], equation.invars))
        elif equation.primitive.name == "random_poisson":  # in newer JAX
            calls.append((_poisson, equation.outvars[0], equation.invars))
    if any(map(_has_loop, drawing)):
        for own, theirs, count in (
            (_poisson, jax.random.poisson, 1),
            (_binomial, jax.random.binomial, 2),
        ):
            calls += [(own, *each) for each in matching.calls(theirs, count, jaxpr).items()]
    return {
        result: OfOthers(functools.partial(_drawn, sampler, result.aval), arguments)
        for sampler, result, arguments in calls
        if arguments[0].aval.dtype == key_type
    }


def _has_loop(equation: core.JaxprEqn) -> bool:
    called = core.jaxprs_in_params(equation.params)
    return equation.primitive.name == "while" or any(map(has_while, called))


def _drawn(sampler: Callable[..., Any], like: Any, key: jax.Array, *parameters: Any) -> jax.Array:
    """Each key draws for the axes of the result that follow its own."""
    words: Any = functools.partial(keys.random_words, count=2, shape=like.shape[key.ndim :])
    for _ in key.shape:
        words = jax.vmap(words)
    reals = (each.astype(jnp.promote_types(each.dtype, np.float32)) for each in parameters)
    reals = (jnp.broadcast_to(each, like.shape) for each in reals)
    return dear(sampler(*map(dear, words(jax.random.key_data(key))), *reals)).astype(like.dtype)


# Each gives what JAX's does for parameters that are out of range.
def _poisson(bits: jax.Array, _: jax.Array, rate: jax.Array) -> jax.Array:
    base, offset = quantiles.poisson(bits, rate)
    return jnp.where(rate >= 0, base.astype(int) + offset.astype(int), -1)


def _binomial(bits: jax.Array, _: jax.Array, trials: Any, chance: Any) -> jax.Array:
    drawn = quantiles.binomial(bits, lax.floor(trials).astype(chance.dtype), chance)
    is_valid = (trials >= 0) & (chance >= 0) & (chance <= 1)
    return jnp.where(is_valid, jnp.where(trials == np.inf, np.inf, drawn), np.nan)


def _gamma(is_log: bool, bits: jax.Array, more: jax.Array, shape: jax.Array) -> jax.Array:
    mean, log_ratio = quantiles.log_gamma_ratio(bits, more, shape)
    return lax.log(mean) + log_ratio if is_log else mean * lax.exp(log_ratio)
