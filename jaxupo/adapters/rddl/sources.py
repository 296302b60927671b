"""Finding a problem's files, on disk or in rddlrepository."""

import functools
import runpy
from pathlib import Path

from jaxupo.errors import JaxupoError, import_extra, unknown_name

Instances = dict[int, list[Path]]  # the domain file and instance file for each number


def is_file_name(name: str) -> bool:
    return name.lower().endswith(".rddl")


def find(problem: str, instance: object) -> list[Path]:
    """The domain's file, then the instance's if it has one of its own."""
    if is_file_name(problem):
        return [_existing(str(name)) for name in (problem, instance) if name is not None]
    instances = _instances(problem)
    first = instances[min(instances)]
    if instance is None:
        return first
    text = str(instance).strip()
    if is_file_name(text):
        return [first[0], _existing(text)]
    if not text.isdecimal() or int(text) not in instances:
        raise JaxupoError(
            f"{problem} has no instance {text!r}. Choose from "
            f"{', '.join(map(str, sorted(instances)))}, or give the path of a .rddl file."
        )
    return instances[int(text)]


def _existing(name: str) -> Path:
    path = Path(name).expanduser()
    if not path.is_file():
        raise JaxupoError(
            f"There is no file {name!r}. Give the path of an RDDL file, from {Path.cwd()}."
        )
    return path


def _instances(problem: str) -> Instances:
    for name, instances in repository().items():
        if name.lower() == problem.lower():
            return instances
    raise unknown_name("RDDL problem", problem, repository())


@functools.cache
def repository() -> dict[str, Instances]:
    """Every problem of rddlrepository, whose own manager would write into site-packages."""
    package = import_extra("rddlrepository", "rddl")
    problems: dict[str, Instances] = {}
    for domain in sorted(Path(package.__path__[0], "archive").rglob("domain.rddl")):
        for instance in domain.parent.glob("instance*.rddl"):
            number = instance.stem.removeprefix("instance")
            if number.isdecimal():
                problems.setdefault(_name(domain.parent), {})[int(number)] = [domain, instance]
    return problems


@functools.cache
def _name(folder: Path) -> str:
    description = folder / "__init__.py"
    if not description.is_file():
        # IPPC 2018's WildlifePreserve has a nameless folder and a domain file for each instance.
        return f"{folder.parent.name}_{folder.parent.parent.name.lower()}"
    info = runpy.run_path(str(description))["info"]
    return "_".join(filter(None, (info["name"], info["context"])))
