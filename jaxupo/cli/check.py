"""`jaxupo check`"""

import json
from typing import TYPE_CHECKING

import click

from jaxupo.cli.process import device_in_use, importing

if TYPE_CHECKING:
    from jaxupo.experiments.accelerator import Comparison, Timing

_ONE_GRAPH = (
    "The one-graph option is for NVIDIA GPUs, and is off unless asked for. If it agrees and is "
    "faster on yours, ask for it by setting {}=1."
)


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
def check(as_json: bool) -> None:
    """Compare the accelerator's returns with the CPU's and with exact values, and time both.

    It takes about a minute, and fails if results disagree. Without an accelerator, the CPU runs the
    accelerator's form of the search in its place.
    """
    with importing():
        from jaxupo.experiments import accelerator
        from jaxupo.experiments.accelerator import Comparison, Timing
        from jaxupo.host.devices import ONE_GRAPH_VARIABLE

    device, one_graph = device_in_use(), _ONE_GRAPH.format(ONE_GRAPH_VARIABLE)
    say = (lambda _: None) if as_json else click.echo
    say(f"Devices: {device}")
    steps, iterations = accelerator.HORIZON, accelerator.ITERATIONS
    say(f"SysAdmin, {steps} steps, AUPO at {iterations} iterations, one device\n")
    found = []
    for finding in accelerator.findings():
        found.append(finding)
        say(_line(finding))
    say(f"\n{one_graph}")
    comparisons = [each._asdict() for each in found if isinstance(each, Comparison)]
    timings = [each._asdict() for each in found if isinstance(each, Timing)]
    agrees = all(each["agrees"] for each in comparisons)
    if as_json:
        report = {
            "device": device,
            "agrees": agrees,
            "comparisons": comparisons,
            "timings": timings,
        }
        click.echo(json.dumps(report | {"one_graph": one_graph}))
    if not agrees:
        raise click.ClickException(
            "Results disagree. Do not trust this device, and please report it."
        )


def _line(finding: "Comparison | Timing") -> str:
    from jaxupo.experiments.accelerator import Comparison

    if isinstance(finding, Comparison):
        verdict = "ok" if finding.agrees else "DISAGREES"
        return f"{finding.name:62} {finding.found:9.3f} {finding.expected:9.3f}  {verdict}"
    name = f"{finding.device}: {finding.episodes:,} episodes{', one graph' * finding.one_graph}"
    rate = finding.decisions_per_second
    return f"{name:62} " + (
        f"failed: {finding.note}" if rate is None else f"{rate:19,.0f}  decisions/s"
    )
