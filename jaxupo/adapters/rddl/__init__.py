"""RDDL problems as domains, through pyRDDLGym's parser and pyRDDLGym-jax's exact compiler."""

import os
from pathlib import Path

from jaxupo.adapters.rddl import compiling, dynamics, reading, sources
from jaxupo.problem.domain import Domain

Instance = int | str | os.PathLike[str] | None


def load(problem: str, /, instance: Instance = None) -> Domain:
    """An RDDL problem whose actions are its legal joint actions.

    Args:
        problem: A name in rddlrepository, or the path of a `.rddl` file with a domain block.
        instance: A repository problem's instance number, by default its first, or the path of
            an instance file. A file that holds its own instance block needs none.
    """
    files = sources.find(problem, instance)
    with compiling.quiet():
        compiler = compiling.compile_problem(reading.parse(files), files)
        with compiling.blaming(files):
            return dynamics.as_domain(compiler, f"rddl:{problem}")


def source_files(problem: str, /, instance: Instance = None, **_: object) -> list[Path]:
    """The user's own files that `load` reads. The repository's are left out."""
    names = [str(name) for name in (problem, instance) if name is not None]
    if sources.is_file_name(problem):
        return [Path(name).expanduser() for name in names]
    return [Path(name).expanduser() for name in names if sources.is_file_name(name)]
