"""Copies of a user's Python modules, so that the code that runs is the code that was hashed."""

import ast
import contextlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any, NamedTuple

from jaxupo.errors import JaxupoError

_OURS = ("jaxupo", "jaxupo_domains")


class Source(NamedTuple):
    """One module. An `installed` one is hashed, but imported in the ordinary way."""

    path: str
    code: bytes
    is_package: bool
    installed: bool = False


def collect(module: str, folder: Path) -> dict[str, Source]:
    """`module` and what it imports from its own folder. `folder` is searched first."""
    if module == "__main__":
        raise JaxupoError("A sweep cannot load __main__. Move the factory to a module of its own.")
    root = _root_of(module, folder)
    if root is None:
        return {}
    if module.partition(".")[0] in _OURS or {"site-packages", "dist-packages"} & set(root.parts):
        source = _read(root, module)
        return {module: source._replace(installed=True)} if source else {}
    found: dict[str, Source] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in found or not _may_be_theirs(name, module) or not (source := _read(root, name)):
            continue
        found[name] = source
        for parent in _parents(name):  # a folder without __init__.py is a package too
            waiting.append(parent)
            if not _read(root, parent):
                found[parent] = Source(str(_stem(root, parent) / "__init__.py"), b"", True)
        waiting += _imports(name, source)
    return found


@contextlib.contextmanager
def importable(sources: dict[str, Source]) -> Iterator[None]:
    """Meanwhile these modules are imported from the copies, whatever was imported before."""
    finder = _Finder({name: source for name, source in sources.items() if not source.installed})
    hidden = {name: sys.modules.pop(name) for name in finder.sources if name in sys.modules}
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        for name in finder.sources:
            sys.modules.pop(name, None)
        sys.modules.update(hidden)


# The type stubs of SourceLoader's own bases disagree with each other.
class _Finder(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    def __init__(self, sources: dict[str, Source]) -> None:
        self.sources = sources

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname not in self.sources:
            return None
        return importlib.util.spec_from_loader(fullname, self)

    def is_package(self, fullname: str) -> bool:
        return self.sources[fullname].is_package

    def get_filename(self, fullname: str) -> str:
        return self.sources[fullname].path

    def get_data(self, path: str) -> bytes:
        copies = {source.path: source.code for source in self.sources.values()}
        return copies[path] if path in copies else Path(path).read_bytes()


def _root_of(module: str, folder: Path) -> Path | None:
    """The folder from which the dotted name leads to the module's file."""
    if _read(folder, module):
        return folder
    try:
        spec = importlib.util.find_spec(module.partition(".")[0])
    except (ImportError, ValueError):  # `make` words the error
        return None
    if spec is None:
        return None
    places = spec.submodule_search_locations or [spec.origin or ""]
    return next((Path(at).parent for at in places if _read(Path(at).parent, module)), None)


def _may_be_theirs(name: str, module: str) -> bool:
    """A stray file beside the model must not take the place of a library."""
    top = name.partition(".")[0]
    if top == module.partition(".")[0]:
        return True
    loaded_from = getattr(sys.modules.get(top), "__file__", None) or ""
    return top not in (*_OURS, *sys.stdlib_module_names) and "-packages" not in loaded_from


def _stem(root: Path, name: str) -> Path:
    return root.joinpath(*name.split("."))


def _read(root: Path, name: str) -> Source | None:
    if not all(name.split(".")):
        return None
    stem = _stem(root, name)
    for path, is_package in ((stem / "__init__.py", True), (stem.with_suffix(".py"), False)):
        if path.is_file():
            return Source(str(path), path.read_bytes(), is_package)
    return None


def _parents(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[:end]) for end in range(1, len(parts))]


def _imports(name: str, source: Source) -> Iterator[str]:
    """Every name that the source's import statements could mean as a module."""
    try:
        tree = ast.parse(source.code)
    except (SyntaxError, ValueError):  # importing it reports the line
        return
    package = name.split(".") if source.is_package else name.split(".")[:-1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            base = [*start, node.module] if node.module else start
            yield ".".join(base)
            yield from (".".join([*base, alias.name]) for alias in node.names)
