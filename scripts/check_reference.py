"""Compare jaxupo's returns with those of the AUPO authors' program, as a Markdown table.

    python -m scripts.check_reference [DOMAIN ...] --csv docs/data/agreement.csv

z is the difference of the means in standard errors, with both samples' errors counted. The script
fails if any |z| reaches 4.
"""

import math
import sys
from pathlib import Path
from typing import Any

import click

import jaxupo
from jaxupo.cli.arguments import given_options
from jaxupo.cli.process import prepare_process
from jaxupo.cli.run import run
from jaxupo.errors import unknown_name
from scripts import data_files

REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "returns.csv"
Z_LIMIT = 4
_ROUNDING = 5e-5  # the file has four decimals

Row = dict[str, Any]


def read_rows() -> list[Row]:
    return data_files.read(REFERENCE)


def play(row: Row, episodes: int, seed: int = 0) -> jaxupo.Evaluation:
    """Play a row's settings, which are written as flags of `jaxupo run`."""
    context = run.make_context("run", [row["domain"], *row["flags"].split()])
    flags = context.params
    parameters = {} if flags["horizon"] is None else {"horizon": flags["horizon"]}
    options = {"agent": flags["agent"]} | given_options(context)
    domain = jaxupo.make(row["domain"], **parameters)
    return jaxupo.evaluate(domain, episodes=episodes, seed=seed, **options)


def their_error(row: Row) -> float:
    return float(row["std_return"]) / math.sqrt(int(row["episodes"]))


def our_error(result: jaxupo.Evaluation) -> float:
    return result.std_return / math.sqrt(result.episodes)


def z_score(row: Row, result: jaxupo.Evaluation) -> float:
    # The rounding counts as an error too, since some rows have no other.
    error = math.hypot(their_error(row), our_error(result), _ROUNDING)
    return (result.mean_return - float(row["mean_return"])) / error


def record(row: Row, result: jaxupo.Evaluation) -> Row:
    return {
        "domain": row["domain"],
        "flags": row["flags"],
        "authors_mean": f"{float(row['mean_return']):.2f}",
        "authors_error": f"{their_error(row):.2f}",
        "jaxupo_mean": f"{result.mean_return:.2f}",
        "jaxupo_error": f"{our_error(result):.2f}",
        "z": f"{z_score(row, result):+.1f}",
    }


@click.command(help=__doc__)
@click.argument("domains", metavar="[DOMAIN]...", nargs=-1)
@click.option(
    "--episodes",
    type=click.IntRange(min=2),
    help="For each row. By default as many as the authors' program played.",
)
@click.option("--agent", "agents", multiple=True, help="Only this agent's rows. Repeatable.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@data_files.csv_option
def main(
    domains: tuple[str, ...],
    episodes: int | None,
    agents: tuple[str, ...],
    seed: int,
    data_file: Path | None,
) -> None:
    rows = [row | {"agent": row["flags"].split()[1]} for row in read_rows()]
    for column, wanted in (("domain", domains), ("agent", agents)):
        known = {row[column] for row in rows}
        for name in set(wanted) - known:
            raise click.UsageError(str(unknown_name(column, name, known)))
        rows = [row for row in rows if row[column] in (wanted or known)]
    click.echo("| Domain | Settings | Authors | jaxupo | z |\n|---|---|---:|---:|---:|")
    worst, records = 0.0, []
    for row in rows:
        result = play(row, episodes or int(row["episodes"]), seed)
        worst = max(worst, abs(z_score(row, result)))
        records.append(record(row, result))
        click.echo("| {} | `{}` | {} ± {} | {} ± {} | {} |".format(*records[-1].values()))
    data_files.write(data_file, records)
    click.echo(f"\n± is one standard error. The largest |z| in {len(rows)} rows is {worst:.1f}.")
    sys.exit(worst >= Z_LIMIT)


if __name__ == "__main__":
    prepare_process()
    main()
