"""A syntax tree to JAX functions, without the compiler's side effects."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from jaxupo.errors import JaxupoError, import_extra


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Drop what pyRDDLGym and its dependencies print and warn about while they load."""
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        yield


@contextlib.contextmanager
def blaming(files: list[Path]) -> Iterator[None]:
    """Report a fault in the model as bad input in these files."""
    names = " with ".join(map(str, files))
    try:
        yield
    except JaxupoError as error:
        raise JaxupoError(f"{names}: {error}") from None
    except Exception as error:  # pyRDDLGym's errors share no base class
        plain = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        raise JaxupoError(f"{names}: {type(error).__name__}: {plain}") from error


def compile_problem(tree: Any, files: list[Path]) -> Any:
    """The compiled `JaxRDDLCompiler`, with state-action constraints among its preconditions."""
    models = import_extra("pyRDDLGym.core.compiler.model", "rddl")
    compilers = import_extra("pyRDDLGym_jax.core.compiler", "rddl")
    tree.domain.preconds = [*tree.domain.preconds, *tree.domain.constraints]
    with blaming(files):
        model = models.RDDLLiftedModel(tree)
        _check_supported(model)
        # The constructor writes `use64bit` to JAX's global configuration.
        compiler = compilers.JaxRDDLCompiler(model, use64bit=_global_x64())
        compiler.compile()
    return compiler


def _global_x64() -> bool:
    """The process-wide flag. A new thread does not see this one's `jax.enable_x64` block."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(jax.config.read, "jax_enable_x64").result()


def _check_supported(model: Any) -> None:
    if model.observ_fluents:
        raise JaxupoError(
            f"The problem is partially observable ({', '.join(model.observ_fluents)}), and jaxupo "
            "plans on the full state. Use the problem's MDP version."
        )
    continuous = [name for name, kind in model.action_ranges.items() if kind == "real"]
    if continuous:
        raise JaxupoError(
            f"The problem has continuous actions ({', '.join(continuous)}), which tree search "
            "cannot list. Make them bool, enumerated or bounded int."
        )
