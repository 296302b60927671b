"""`jaxupo sweep`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxupo.cli.process import device_in_use, importing, uses_cache
from jaxupo.errors import counted

if TYPE_CHECKING:
    from jaxupo.experiments.sweep.costs import Estimate


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help="Where results go.")
@click.option("--scheduler", metavar="ADDRESS", help="Play on this Dask scheduler's workers.")
@click.option("--dry-run", is_flag=True, help="Count the cells and estimate the time; play none.")
def sweep(file: Path, out: Path | None, scheduler: str | None, dry_run: bool) -> None:
    """Play a grid of settings, and store every episode's return.

    FILE is TOML. Its keys are `domains` and the options of `jaxupo run`, at the top or in
    [[agents]] tables, and each list is an axis of the grid. Run the command again to resume, or
    after adding settings or episodes: it plays only what DIR lacks.
    """
    with importing():
        from jaxupo.experiments.sweep import running

    device = "the cluster" if scheduler else device_in_use()
    done = running.sweep(file, out, scheduler=scheduler, dry_run=dry_run, cache=uses_cache())
    click.echo(f"{counted(done.cells, 'cell')}, {counted(done.episodes, 'episode')}")
    new = f"{counted(done.new_episodes, 'episode')} in {counted(done.new_cells, 'cell')}"
    if not done.new_cells:
        click.echo(f"Nothing to play: {out} holds them all.")
    elif dry_run:
        click.echo(f"To play: {new}\n{_costs(done.estimate, scheduler)}")
    else:
        click.echo(
            f"Played {new}. That was on {device}."
            f"\nFor the tables and figures, run: jaxupo report {out}"
        )


def _costs(estimate: "Estimate", scheduler: str | None) -> str:
    import jax

    from jaxupo.experiments.sweep.costs import duration_text

    devices = jax.local_device_count()
    total = (
        "On a cluster the workers share the playing, and each compiles for itself."
        if scheduler
        else f"Estimated time on this machine's {devices} device(s): "
        f"{duration_text(estimate.wall_seconds(devices))}"
    )
    return (
        f"Estimated cost on one core: {duration_text(estimate.play_seconds)} of playing, and "
        f"{duration_text(estimate.compile_seconds)} to compile {estimate.programs:,} program(s)\n"
        f"{total}\n{estimate.basis}"
    )
