"""Finding a problem's files, on disk or in rddlrepository."""

import functools
import re
import runpy
from pathlib import Path
from typing import NamedTuple

from jaxupo.errors import JaxupoError, import_extra, unknown_name
from jaxupo.rddl.parsing import reading

Instances = dict[int, list[Path]]  # the domain file and instance file for each number


def is_file_name(name: str) -> bool:
    return name.lower().endswith(".rddl")


class Choice(NamedTuple):
    """What an `instance` argument says. Each part is None unless it is given.

    Attributes:
        file: The path of the instance's own file.
        name: The instance's name in its file.
        number: The instance's number in rddlrepository, as it was written.
    """

    file: str | None = None
    name: str | None = None
    number: str | None = None


def choice(problem: str, instance: object) -> Choice:
    if instance is None:
        return Choice()
    text = str(instance).strip()
    if both := re.fullmatch(r"(.+\.\w+):\s*([\w-]+)", text):
        return Choice(file=both[1], name=both[2])
    if not is_file_name(problem):
        return Choice(file=text) if is_file_name(text) else Choice(number=text)
    if not re.fullmatch(r"[\w-]*", text):
        return Choice(file=text)
    # A file's name needs no ending, so a bare word is a path where it cannot be an instance's name.
    domain = Path(problem).expanduser()
    is_path = domain.is_file() and not reading.has_instance(domain)
    return Choice(file=text) if is_path else Choice(name=text)


def find(problem: str, instance: object) -> list[Path]:
    """The domain's file, then the instance's if it has one of its own."""
    file, _, number = choice(problem, instance)
    if is_file_name(problem):
        if file is not None and re.fullmatch(r"[\w-]*", file) and not Path(file).is_file():
            raise JaxupoError(
                f"{problem} holds no instance, and there is no file {file!r}. Give the path of "
                f"the instance's file, or FILE.rddl:{file} for one of several in it."
            )
        return [_existing(name) for name in (problem, file) if name is not None]
    instances = _instances(problem)
    first = instances[min(instances)]
    if number is None:
        return first if file is None else [first[0], _existing(file)]
    if not number.isdecimal() or int(number) not in instances:
        raise JaxupoError(
            f"{problem} has no instance {number!r}. Choose from "
            f"{', '.join(map(str, sorted(instances)))}, or give the path of a .rddl file."
        )
    return instances[int(number)]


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
