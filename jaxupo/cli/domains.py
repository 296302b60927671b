"""`jaxupo domains`"""

import click

from jaxupo.problem.registry import (
    ADAPTERS,
    adapter_module,
    canonical_name,
    description,
    domain_names,
)


@click.command()
@click.argument("name", metavar="[DOMAIN]", required=False)
def domains(name: str | None) -> None:
    """List the installed domains, or describe one and its parameters.

    With rddl, gymnax, pgx or jumanji as DOMAIN, list that library's problems.
    """
    if name is not None and (library := canonical_name(name).removesuffix(":")) in ADAPTERS:
        click.echo("\n".join(f"{library}:{each}" for each in adapter_module(library).names()))
        return
    if name is not None:
        click.echo(description(name) or f"{name} has no description.")
        return
    names = domain_names()
    width = max(map(len, names), default=0)
    for each in names:
        click.echo(f"{each:{width}}  {_headline(each)}")


def _headline(name: str) -> str:
    try:
        return description(name).partition("\n")[0]
    except Exception as error:  # another package's broken entry must not hide the rest
        return f"(cannot be loaded: {error})"
