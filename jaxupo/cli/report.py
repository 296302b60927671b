"""`jaxupo report`"""

from pathlib import Path

import click

from jaxupo.cli.process import importing


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--all-results",
    is_flag=True,
    help="Include stored results that the sweep files no longer ask for.",
)
def report(folder: Path, all_results: bool) -> None:
    """Write a sweep's tables, figures and one self-contained page into its folder."""
    with importing():
        from jaxupo.experiments.report import writing

    written = writing.report(folder, all_results=all_results)
    for note in written.notes:
        click.echo(note, err=True)
    click.echo(f"Reported on {written.cells:,} cells in {written.page} and {written.table}")
