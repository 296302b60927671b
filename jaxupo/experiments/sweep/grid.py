"""A sweep file to its grid of cells, with everything checked before any work starts."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxupo.agents import AGENTS, default_agent, make_settings, options_read
from jaxupo.errors import JaxupoError
from jaxupo.experiments.sweep.axes import PROBLEM_KEYS, Axes, blaming, read_axes
from jaxupo.experiments.sweep.cells import DEFAULTS, Agent, Block, Problem
from jaxupo.experiments.sweep.models import Model, pack, pack_policy
from jaxupo.experiments.sweep.modules import Source
from jaxupo.experiments.sweep.text import read_document
from jaxupo.options import DEFAULT_EPISODES
from jaxupo.planning import search_shape
from jaxupo.problem.domain import Domain
from jaxupo.settings import Settings
from jaxupo.simulation.guides import Guides
from jaxupo.simulation.size import check_fits

MAX_CELLS = 1_000_000
MAX_PROBLEMS = 10_000  # each is built to check it
MAX_TOTAL_EPISODES = 2_000_000_000
MAX_FILES = 2_000_000

_UNLESS_GIVEN: Axes = {
    "episodes": [DEFAULT_EPISODES],
    "seed": [0],
    "chunk_size": [None],
    "save_every": [4096],
}


@dataclasses.dataclass(frozen=True)
class Grid:
    """What a sweep file asks for.

    Attributes:
        blocks: One for each [[agents]] table, or for each default agent if it names none.
        save_every: The most episodes in one result file.
    """

    blocks: list[Block]
    models: dict[Problem, Model]
    chunk_size: int | None
    save_every: int


def read_grid(path: Path) -> Grid:
    with blaming(path):
        shared, own = read_axes(read_document(path))
        shared = _UNLESS_GIVEN | shared
        tables = [shared | axes for axes in own]
        if not all("domains" in axes for axes in tables):
            raise JaxupoError('There are no domains. Start the file with domains = ["sysadmin"].')
        _check_size(tables)
        packer = _Packer(path.absolute().parent)
        blocks = [block for axes in tables for block in _blocks(axes, packer)]
    models = {
        problem: dataclasses.replace(model, sources=packer.policy_sources | model.sources)
        for problem, model in packer.models.items()
    }
    return Grid(blocks, models, shared["chunk_size"][0], shared["save_every"][0])


class _Packer:
    """Builds each domain once, however many tables name it."""

    def __init__(self, folder: Path) -> None:
        self.models: dict[Problem, Model] = {}
        self.policy_sources: dict[str, Source] = {}
        self._folder = folder
        self._built: dict[str, tuple[Problem, Domain]] = {}

    def build(self, name: str, parameters: dict[str, Any]) -> tuple[Problem, Domain]:
        key = repr((name, parameters))
        if key not in self._built:
            model, domain = pack(name, parameters, self._folder)
            self.models[model.problem] = model
            self._built[key] = model.problem, domain
        return self._built[key]

    def policy(self, name: str, problems: list[Problem]) -> Agent:
        """Checked on each of these."""
        with blaming(name):
            agent, sources = pack_policy(name, [self.models[x] for x in problems], self._folder)
        self.policy_sources |= sources
        return agent


def _blocks(axes: Axes, packer: _Packer) -> list[Block]:
    by_agents: dict[tuple[str, ...], list[tuple[Problem, Domain]]] = {}
    for point in (point for each in _problem_axes(axes) for point in _points(each)):
        name, direct = point.pop("name"), point.pop("parameters")
        problem, domain = packer.build(name, point.pop("set", {}) | point | direct)
        agents = tuple(axes.get("agent", [default_agent(domain)]))
        by_agents.setdefault(agents, []).append((problem, domain))
    return [
        _block(axes | {"agent": list(agents)}, built, packer) for agents, built in by_agents.items()
    ]


def _block(axes: Axes, built: list[tuple[Problem, Domain]], packer: _Packer) -> Block:
    settings = [make_settings(**point) for each in _agent_axes(axes) for point in _points(each)]
    problems = [problem for problem, _ in built]
    programs = {each.program_key(): each for each in settings}
    for problem, domain in built:
        with blaming(problem):
            if domain.player is not None:
                raise JaxupoError(
                    "A sweep ranks returns, and those of self-play say nothing of strength. Play "
                    "a game's matches with `jaxupo run --opponent`."
                )
            _check_memory(domain, programs.values())
    agents = [packer.policy(name, problems) for name in axes.get("policy", [])]
    agents += [Agent.of(options_read(each)) for each in settings]
    return Block(problems, axes["seed"], agents, axes["episodes"][0])


def _agent_axes(axes: Axes) -> list[Axes]:
    """For each agent, the axes that it reads. The others would only repeat its cells."""
    return [
        {key: values for key, values in axes.items() if key in AGENTS[agent].options}
        | {"agent": [agent]}
        for agent in axes["agent"]
    ]


def _problem_axes(axes: Axes) -> list[Axes]:
    shared = {key: axes[key] for key in PROBLEM_KEYS if key in axes}
    return [_joined(shared, entry) for entry in axes["domains"]]


def _joined(shared: Axes, entry: Axes) -> Axes:
    """A domain's own keys win, and its `set` adds to the shared one."""
    tables = itertools.product(shared.get("set", [{}]), entry.get("set", [{}]))
    return shared | entry | {"set": [common | own for common, own in tables]}


def _points(axes: Axes) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


def _count(alternatives: list[Axes]) -> int:
    return sum(math.prod(map(len, axes.values())) for axes in alternatives)


def _check_size(tables: list[Axes]) -> None:
    problems = cells = episodes = files = 0
    for axes in tables:
        domains, each = _count(_problem_axes(axes)), axes["episodes"][0]
        # No domain is built yet. Of the default agents, that of listed actions reads the most axes.
        agents = _count(_agent_axes({"agent": [DEFAULTS["agent"]]} | axes))
        agents += len(axes.get("policy", []))
        size = domains * len(axes["seed"]) * agents
        problems, cells, episodes = max(problems, domains), cells + size, episodes + size * each
        files += size * math.ceil(each / axes["save_every"][0])
    for count, limit, what, fix in (
        (cells, MAX_CELLS, "cells", "Shorten an axis"),
        (problems, MAX_PROBLEMS, "domain instances", "Shorten an axis"),
        (episodes, MAX_TOTAL_EPISODES, "episodes in all", "Ask for fewer"),
        (files, MAX_FILES, "result files", "Raise save_every"),
    ):
        if count > limit:
            raise JaxupoError(
                f"The grid has {count:,} {what}, and the limit is {limit:,}. "
                f"{fix}, or split the sweep into several files."
            )


def _check_memory(domain: Domain, programs: Iterable[Settings]) -> None:
    for settings in programs:
        check_fits(search_shape(domain, settings, Guides().on(domain)), settings.trees)
