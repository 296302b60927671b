"""The stored format. The folders that releases wrote must never be rewritten.

`version_1` is from the first release, 9a702cb, and `version_1_with_memory` from 2139a1e.
"""

import csv
import dataclasses
import shutil
from pathlib import Path

import pytest

import jaxupo
from jaxupo.agents import AGENTS
from jaxupo.experiments.sweep.cells import Agent, Cell, Problem, wanted_episodes
from jaxupo.experiments.sweep.grid import read_grid
from jaxupo.experiments.sweep.store import Store
from tests.experiments.sweep.support import records


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parent / "version_1", tmp_path / "version_1")


def test_version_1_is_resumed(folder, capsys):
    done = jaxupo.sweep(folder / "sweep.toml", folder)
    assert (done.cells, done.new_episodes) == (3, 0)
    assert "damaged" not in capsys.readouterr().err


def test_version_1_is_reported(folder):
    with jaxupo.report(folder).table.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["agent"], row["confidence"], row["episodes"]) for row in rows] == [
        ("aupo", "0.8", "6"),
        ("aupo", "[0.8, 0.99]", "6"),
        ("random", "", "6"),
    ]
    assert float(rows[2]["mean_return"]) == pytest.approx(8.8874, abs=1e-3)


def test_cells_with_and_without_memory_are_resumed_and_reported(tmp_path, capsys):
    folder = shutil.copytree(Path(__file__).parent / "version_1_with_memory", tmp_path / "copy")
    stored = {path: path.read_bytes() for path in folder.glob("*/*")}
    done = jaxupo.sweep(folder / "sweep.toml", folder)
    assert (done.cells, done.new_episodes) == (6, 0)
    assert "damaged" not in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.glob("*/*")} == stored
    cells = wanted_episodes(read_grid(folder / "sweep.toml").blocks)
    # Only an agent that has changed since would write under other file names.
    assert all(Store(folder).has(cell, range(2)) != bool(cell.agent.revision) for cell in cells)

    with jaxupo.report(folder).table.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["agent"], row["memory"], round(float(row["mean_return"]), 2)) for row in rows] == [
        ("aupo", "", 8.07),
        ("aupo", "true", 8.07),
        ("graph", "false", 8.07),
        ("graph", "true", 8.07),
        ("mpc", "true", 9.63),
        ("paired", "", 7.82),
    ]


def test_episodes_of_a_changed_agent_are_kept_and_never_pooled(folder, monkeypatch, capsys):
    def reported():
        done = jaxupo.report(folder)
        with done.table.open(encoding="utf-8") as file:
            (row,) = csv.DictReader(file)
        assert row["jaxupo_version"]
        return (
            row["episodes"],
            row["agent_revision"],
            "agent changed" in done.page.read_text("utf-8"),
        )

    def swept(episodes):
        file.write_text(f'domains = "bandit"\nagent = "random"\nepisodes = {episodes}')
        return jaxupo.sweep(file, folder, progress=False).new_episodes

    shutil.rmtree(folder)
    file = folder.with_name("random.toml")
    assert swept(4) == 4
    stored = {path: path.read_bytes() for path in folder.glob("returns/*")}
    monkeypatch.setitem(AGENTS, "random", dataclasses.replace(AGENTS["random"], revision=1))
    assert (swept(4), reported()) == (0, ("4", "0", False))
    assert "another revision" in capsys.readouterr().err
    assert (swept(6), reported()) == (6, ("6", "1", True))
    assert (swept(7), reported()) == (1, ("7", "1", True))
    assert all(path.read_bytes() == data for path, data in stored.items())


def test_a_later_format_is_refused_and_left_alone(folder):
    path = next(folder.glob("returns/*"))
    path.write_text('{"format": 2, "anything": "else"}')
    with pytest.raises(jaxupo.JaxupoError, match=f"{path.name} has format 2.*Upgrade"):
        jaxupo.sweep(folder / "sweep.toml", folder)
    assert path.exists()


def test_an_estimate_uses_the_folders_timings(folder):
    store = Store(folder)
    part = next(iter(store.parts().values()))[0]
    timed = Cell(Problem("saving", "{}", ""), 0, Agent.of({"agent": "mcts", "iterations": 10**4}))
    how = part.provenance._replace(horizon=50, run_seconds=10.0, devices=2)  # 10 µs an iteration
    store.add(timed, range(4), part.returns()[:4], how)
    (folder / "more.toml").write_text('domains = "saving"\niterations = 100\nepisodes = 1000')
    estimate = jaxupo.sweep(folder / "more.toml", folder, dry_run=True).estimate
    assert estimate.play_seconds == pytest.approx(1000 * 50 * 100 * 1e-5)
    assert "timings stored in the folder" in estimate.basis and "assumed" not in estimate.basis


def test_pandas_reads_the_files(folder):
    pandas = pytest.importorskip("pandas")
    paths = sorted(folder.glob("returns/*.jsonl"))
    frame = pandas.concat(pandas.read_json(path, lines=True, precise_float=True) for path in paths)
    episodes = frame.explode(["episode", "returns"])
    assert list(episodes["returns"]) == [x for each in records(folder) for x in each["returns"]]


def test_polars_reads_the_files(folder):
    polars = pytest.importorskip("polars")
    parts = [polars.read_ndjson(path) for path in sorted(folder.glob("returns/*.jsonl"))]
    episodes = polars.concat(parts, how="diagonal_relaxed").explode("episode", "returns")
    assert list(episodes["returns"]) == [x for each in records(folder) for x in each["returns"]]
