"""Monte Carlo tree search for stochastic problems in pure JAX, with the AUPO decision rule."""

import importlib as _importlib
import sys as _sys
import typing as _typing

from jaxupo.version import VERSION

__version__ = VERSION


def _is_the_command() -> bool:
    """Whether this process is `jaxupo ...` or `python -m jaxupo ...`."""
    program, *arguments = getattr(_sys, "argv", None) or [""]
    if program == "-m":  # as it is while Python looks for the module
        return _sys.orig_argv[-1 - len(arguments) :][:1] in (["jaxupo"], ["-mjaxupo"])
    return program.replace("\\", "/").rpartition("/")[2] in ("jaxupo", "jaxupo.exe")


# The command imports JAX only once it has work for it. Other programs get everything now, since
# `jax.export` can load a saved planner only after our types are registered.
if _typing.TYPE_CHECKING or not _is_the_command():
    from jaxupo._exports import *  # noqa: F403
    from jaxupo._exports import __all__ as __all__
else:
    _FOR_MODELS = {  # which a domain's module can import without all the rest
        "BitSet": "problem.bitset",
        "Domain": "problem.domain",
        "JaxupoError": "errors",
        "Noise": "problem.noise",
    }

    def __getattr__(name: str) -> object:
        if name in _FOR_MODELS:
            return getattr(_importlib.import_module(f"jaxupo.{_FOR_MODELS[name]}"), name)
        if name == "__all__" or not name.startswith("_"):
            exports = vars(_importlib.import_module("jaxupo._exports"))
            globals().update({each: exports[each] for each in ("__all__", *exports["__all__"])})
        if name not in globals():
            raise AttributeError(f"module 'jaxupo' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        __getattr__("__all__")
        return list(globals())
