"""The benchmark's results as Markdown tables and a chart."""

from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import geometric_mean

import click

from scripts.benchmark import instances, large, latency
from scripts.benchmark.throughput import BUDGETS
from scripts.benchmark.timing import Row

Results = dict[str, dict[str, Row]]  # by part, then by domain or budget
Column = tuple[str, Callable[[Row], float], Callable[[float], str]]  # heading, value, its text


_COLOURS = ("#08519c", "#4292c6", "#9ecae1")


def markdown(results: Results) -> str:
    rows: dict[str, Row] = {}
    for part in ("throughput", "latency", "split", "compile"):
        for domain, row in results.get(part, {}).items():
            rows.setdefault(domain, {}).update(row)
    blocks = [
        _by_domain(rows, _speed_columns()),
        _by_domain(rows, _cost_columns()),
        _by_domain(rows, _latency_columns()),
        _split_returns(rows),
        _by_domain(rows, _compile_columns()),
        _mctx(results.get("mctx", {}).get("sysadmin", {})),
        *_single_figures(results),
    ]
    return "\n\n".join(filter(None, blocks))


def _times(ratio: float) -> str:
    return f"{ratio:.1f}×"


def _extra(ratio: float) -> str:
    return f"{ratio - 1:+.1%}"


def _speed_up(budget: int) -> Callable[[Row], float]:
    return lambda row: row[f"authors {budget}"] / row[f"ours {budget}"]


def _speed_columns() -> list[Column]:
    def rate(budget: int) -> Column:
        return f"Decisions/s at {budget:,}", lambda r: 1 / r[f"ours {budget}"], "{:,.0f}".format

    gains = [(f"Over the authors at {budget:,}", _speed_up(budget), _times) for budget in BUDGETS]
    return [*map(rate, BUDGETS), *gains]


def _cost_columns() -> list[Column]:
    return [
        ("ns an iteration at 100", lambda row: row["ours 100"] * 1e7, "{:,.0f}".format),
        ("Over bare rollouts", lambda row: row["ours 100"] / 100 / row["rollout"], _times),
        ("AUPO over MCTS at 100", lambda row: 1 / row["mcts over aupo 100"], _extra),
        ("at 2,000", lambda row: 1 / row["mcts over aupo 2000"], _extra),
        ("Paired over AUPO at 100", lambda row: row["paired over aupo 100"], _extra),
    ]


def _compile_columns() -> list[Column]:
    return [
        ("Compiling, s", lambda row: row["compile"], "{:.1f}".format),
        ("From the cache, s", lambda row: row["cached"], "{:.1f}".format),
    ]


def _latency_columns() -> list[Column]:
    def columns(field: str, heading: str) -> list[Column]:
        return [
            (f"{heading}, ms", lambda row: 1000 * row[field], "{:.1f}".format),
            ("Over the authors", lambda row: row[f"authors {latency.BUDGET}"] / row[field], _times),
        ]

    return [*columns("one tree", "One tree"), *columns("split", f"{latency.TREES} trees")]


def _by_domain(rows: dict[str, Row], columns: list[Column]) -> str:
    """The columns that were measured for every domain, with their geometric means."""
    headings, cells = ["Domain"], [[*rows, "**Geometric mean**"]]
    for heading, value, text in columns:
        try:
            values = [value(row) for row in rows.values()]
        except KeyError:
            continue
        if values:
            headings.append(heading)
            cells.append([*map(text, values), f"**{text(geometric_mean(values))}**"])
    return _table(headings, zip(*cells, strict=True)) if len(headings) > 1 else ""


def _split_returns(rows: dict[str, Row]) -> str:
    fields = (f"return {latency.BUDGET}", "split return")
    lines = [
        [domain, *("{:.4g} ± {:.3g}".format(*row[field]) for field in fields)]
        for domain, row in rows.items()
        if all(field in row for field in fields)
    ]
    return _table(["Domain", "Return, one tree", f"Return, {latency.TREES} trees"], lines)


def _mctx(by_budget: Row) -> str:
    lines = [
        [f"{int(budget):,}", name, f"{seconds:.3g}", _times(seconds / row["jaxupo"])]
        for budget, row in by_budget.items()
        for name, seconds in row.items()
    ]
    return _table(["Simulations", "Search", "Seconds", "Over jaxupo's time"], lines)


def _single_figures(results: Results) -> Iterable[str]:
    for row in results.get("growth", {}).values():
        yield f"An iteration at a budget of 10,000 costs {row['ratio']:.2f} times one at 1,000."
    yield from _models(results.get("rddl", {}))
    yield from _models(results.get("arrays", {}))
    yield _table(
        ["Model, agent", "ns with 10 actions", "with 1,000", "Ratio"],
        (
            [
                name,
                *(f"{1e9 * each:,.0f}" for each in row.values()),
                _times(row["1000"] / row["10"]),
            ]
            for name, row in results.get("actions", {}).items()
        ),
    )
    yield _table(
        ["The network gives, agent", "An iteration over the bare network"],
        ([name, _times(row["over bare"])] for name, row in results.get("network", {}).items()),
    )
    if "instances" in results:
        yield instances.markdown(results["instances"])
    if "large" in results:
        yield large.markdown(results["large"])
    for row in results.get("command", {}).values():
        yield _table(["Whole command", "Seconds"], ([k, f"{v:.1f}"] for k, v in row.items()))
    yield _table(
        ["Start-up", "First run, s", "Later runs, s", "Over JAX alone", "Without the play"],
        (
            [
                name,
                f"{row['first']:.1f}" if row["first"] else "",
                f"{row['later']:.1f}",
                *(f"{row[ratio]:.2f}×" for ratio in ("whole", "without play")),
            ]
            for name, row in results.get("startup", {}).items()
        ),
    )
    yield _table(
        ["Episodes", "One run on two cores", "Two separate runs"],
        ([k, *(f"{v:.2f}×" for v in row.values())] for k, row in results.get("cores", {}).items()),
    )
    for row in results.get("memory", {}).values():
        yield _table(["Episodes", "Peak GB"], ([k, f"{v / 1e9:.2f}"] for k, v in row.items()))


def _models(rows: dict[str, Row]) -> Iterable[str]:
    yield _table(
        ["Model", "Actions", "Over built-in SysAdmin", "Loading and compiling, s"],
        (
            [k, str(v["actions"]), _times(v["over built-in"]), f"{v['ready']:.1f}"]
            for k, v in rows.items()
        ),
    )
    for numbers in (("1", "5"), ("10",)):
        ratios = [
            v["over built-in"] for k, v in rows.items() if "_MDP" in k and k.split()[1] in numbers
        ]
        if ratios:
            mean = geometric_mean(ratios)
            yield f"Instance {' and '.join(numbers)}: {mean:.2f}× on geometric mean."


def _table(headings: list[str], lines: Iterable[Iterable[str]]) -> str:
    body = [list(line) for line in lines]
    rule = ["---", *["---:"] * (len(headings) - 1)]
    return "\n".join(f"| {' | '.join(line)} |" for line in [headings, rule, *body]) if body else ""


def draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for row in results.get("throughput", {}).values() if "authors 100" in row]
    if not rows:
        raise click.UsageError("The chart needs --authors and the throughput part.")
    rows.sort(key=_speed_up(BUDGETS[0]), reverse=True)
    figure = Figure(figsize=(7.5, 1.2 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for shift, budget, colour in zip((-0.27, 0, 0.27), BUDGETS, _COLOURS, strict=True):
        gains = list(map(_speed_up(budget), rows))
        label = f"{budget:,} iterations (geometric mean {geometric_mean(gains):.0f}×)"
        axes.barh([at + shift for at in range(len(rows))], gains, 0.27, color=colour, label=label)
    axes.set_yticks(range(len(rows)), [row["domain"] for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel("jaxupo's decisions a second over the authors' C++, on one core")
    axes.grid(axis="x", color="0.9")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)
