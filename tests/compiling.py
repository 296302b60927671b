"""`jax.jit` for small runs, whose time goes into compiling."""

import functools

import jax


@functools.cache
def _unoptimised():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    return {name: value for name, value in options.items() if _is_known(name, value)}


def _is_known(name, value):
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function):
    """Compiles in about a third of the time, to slower machine code."""
    return jax.jit(function, compiler_options=_unoptimised())
