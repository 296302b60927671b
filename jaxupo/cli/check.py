"""`jaxupo check`"""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxupo.cli.process import importing, usable_cores

if TYPE_CHECKING:
    from jaxupo.experiments.accelerator.parts import Part

PART_NAMES = ("basics", "seconds", "division", "agents", "seeds", "learn", "memory")  # of `PARTS`

save_option = click.option(
    "--save",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A JSON file of results. Those in it are not measured again.",
)


@click.command()
@click.argument("names", metavar="[PART]...", type=click.Choice([*PART_NAMES, "all"]), nargs=-1)
@save_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
def check(names: tuple[str, ...], save: Path | None, as_json: bool) -> None:
    """Compare the accelerator's results with the CPU's and with exact values, and time both.

    PART is basics, which is the default and takes about a minute, or seconds, division, agents,
    seeds, learn, memory or all. Each ends within 9 minutes. It fails if results disagree. Without
    an accelerator, the CPU runs the accelerator's form of the search in its place.
    """
    with importing():
        from jaxupo.experiments.accelerator.parts import PARTS

    names = PART_NAMES if "all" in names else names or PART_NAMES[:1]
    run_parts({name: PARTS[name] for name in names}, save, as_json)


def run_parts(parts: Mapping[str, "Part"], save: Path | None, as_json: bool = False) -> None:
    """Prints each finding as soon as it is known."""
    from jaxupo.experiments.accelerator.findings import Comparison, Timing
    from jaxupo.experiments.accelerator.trials import Trials

    trials = Trials(save, usable_cores())
    if advice := trials.machine["advice"]:
        warnings.warn(advice, stacklevel=1)
    say, found = (lambda _: None) if as_json else click.echo, []
    say(f"Devices: {trials.machine['devices']}")
    for name, part in parts.items():
        say(f"\n{name}")
        trials.start_part()
        for finding in part(trials):
            found.append(finding)
            say(finding.line())
    comparisons = [each._asdict() for each in found if isinstance(each, Comparison)]
    timings = [each._asdict() for each in found if isinstance(each, Timing)]
    agrees = all(each["agrees"] for each in comparisons)
    if as_json:
        report = {"device": trials.machine["devices"], "agrees": agrees, "comparisons": comparisons}
        click.echo(json.dumps(report | {"timings": timings}))
    if any(each["found"] is not None and not each["agrees"] for each in comparisons):
        raise click.ClickException(
            "Results disagree. Do not trust this device, and please report it."
        )
    if not agrees:
        raise click.ClickException("Some measurements failed, or had no time to finish.")
