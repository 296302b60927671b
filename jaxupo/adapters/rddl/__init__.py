"""RDDL problems as domains, with the meaning that pyRDDLGym's NumPy simulator gives them.

pyRDDLGym parses and checks a problem. `grounding` turns its expressions into `terms`, which
`computing` evaluates in JAX, and `bounds` over intervals to list the `actions`.
"""

import os
from pathlib import Path

from jaxupo.adapters.rddl import dynamics, reading, sources
from jaxupo.adapters.rddl.actions import joint_actions
from jaxupo.adapters.rddl.problem import LibraryFailure, ground_problem, quiet
from jaxupo.errors import JaxupoError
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
    with quiet():
        tree = reading.parse(files)
        try:
            ground = ground_problem(tree)
            return dynamics.as_domain(ground, joint_actions(ground), f"rddl:{problem}")
        except LibraryFailure:
            raise
        except JaxupoError as error:
            raise JaxupoError(f"{' with '.join(map(str, files))}: {error}") from error.__cause__


def names() -> list[str]:
    """The problems of rddlrepository."""
    return list(sources.repository())


def source_files(problem: str, /, instance: Instance = None, **_: object) -> list[Path]:
    """The user's own files that `load` reads. The repository's are left out."""
    names = [str(name) for name in (problem, instance) if name is not None]
    if sources.is_file_name(problem):
        return [Path(name).expanduser() for name in names]
    return [Path(name).expanduser() for name in names if sources.is_file_name(name)]
