"""Choosing one instance among the files' blocks, with the blocks that it names."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxupo.errors import JaxupoError, import_extra


class Block(NamedTuple):
    """A top-level block of a file.

    Attributes:
        kind: pyRDDLGym's name for it: "domain", "non_fluents", "instance" or "policy".
        own_non_fluents: Those that an instance lists inside itself, as in IPPC 2018.
    """

    kind: str
    tree: Any
    path: Path
    own_non_fluents: Any = None


def assemble(blocks: list[Block], files: list[Path], name: str | None) -> Any:
    """pyRDDLGym's tree for the instance of this name, which may be None if there is only one."""
    domains, facts, instances, policies = (
        [block for block in blocks if block.kind == kind]
        for kind in ("domain", "non_fluents", "instance", "policy")
    )
    _check_complete(domains, instances, files)
    instance = _chosen(instances, name, files)
    for section in ("horizon", "discount"):
        if not isinstance(getattr(instance.tree, section, None), int | float):
            raise JaxupoError(f"{instance.path}: the instance needs a line `{section} = NUMBER;`.")
    # Public files often misspell these names, which pyRDDLGym does not read. So they count only
    # where there is a choice.
    domain = domains[0].tree if len(domains) == 1 else _named(domains, "domain", instance)
    if instance.own_non_fluents is not None:
        non_fluents = instance.own_non_fluents
    elif len(facts) == len(instances) == 1:
        non_fluents = facts[0].tree
    elif hasattr(instance.tree, "non_fluents"):
        non_fluents = _named(facts, "non_fluents", instance)
    else:
        non_fluents = None
    chosen = {block.kind: block.tree for block in policies} | {
        "domain": domain,
        "instance": instance.tree,
        "non_fluents": _with_objects(non_fluents, instance.tree),
    }
    return import_extra("pyRDDLGym.core.parser.rddl", "rddl").RDDL(chosen)


def _check_complete(domains: list[Block], instances: list[Block], files: list[Path]) -> None:
    names = " or ".join(map(str, files))
    if not domains:
        raise JaxupoError(f"There is no domain block in {names}. Name the domain's file first.")
    if not instances:
        raise JaxupoError(
            f"There is no instance block in {names}. Give the instance's file with --instance "
            "(instance= in Python)."
        )


def _chosen(instances: list[Block], name: str | None, files: list[Path]) -> Block:
    by_name = {block.tree.name: block for block in instances}
    if name in by_name:
        return by_name[name]
    if name is None and len(instances) == 1:
        return instances[0]
    path = instances[0].path
    cause = "holds several instances" if name is None else f"has no instance {name!r}"
    example = f"{'' if path == files[0] else f'{path}:'}{next(iter(by_name))}"
    raise JaxupoError(
        f"{path} {cause}. Choose from: {', '.join(by_name)}. "
        f"Write, say, --instance {example} (instance= in Python)."
    )


def _named(blocks: list[Block], kind: str, instance: Block) -> Any:
    """The block of this kind that the instance names."""
    wanted, word = getattr(instance.tree, kind, None), kind.replace("_", "-")
    found = [block for block in blocks if block.tree.name == wanted]
    if len(found) == 1:
        return found[0].tree
    if found:
        raise JaxupoError(
            f"{found[0].path} and {found[1].path} both have a {word} block {wanted}. Keep only one."
        )
    cause = f"names the {word} block {wanted}, which is missing" if wanted else f"names no {word}"
    choices = f"Name one of: {', '.join(block.tree.name for block in blocks)}."
    raise JaxupoError(
        f"{instance.path}: the instance {instance.tree.name} {cause}. "
        + (choices if blocks else "Copy it into the instance's file.")
    )


def _with_objects(block: Any, instance: Any) -> Any:
    """The non-fluents block, which is the only place where pyRDDLGym looks for objects."""
    if block is None:
        block = import_extra("pyRDDLGym.core.parser.nonfluents", "rddl").NonFluents("none", {})
    listed = [*getattr(instance, "objects", []), *(block.objects or [])]
    block.objects = [entry for entry in listed if entry is not None]
    return block
