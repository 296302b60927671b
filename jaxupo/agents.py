"""The agents. Each is one entry of `AGENTS`, which says how it searches and how it decides."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.decision import grouping, rules
from jaxupo.decision.paired import decide_finalist, decide_paired, on_common_scenarios
from jaxupo.decision.rules import Decision
from jaxupo.decision.statistics import RootStatistics
from jaxupo.decision.weights import RootPrior, improved_policy
from jaxupo.options import OPTIONS, RULE_OPTIONS
from jaxupo.problem import checks
from jaxupo.problem.domain import Domain
from jaxupo.problem.hashing import Stream
from jaxupo.search.graph.search import GRAPH
from jaxupo.search.mpc.search import MPC
from jaxupo.search.tree.halving import HalvingRoot
from jaxupo.search.tree.root import UcbRoot
from jaxupo.search.tree.search import tree_search
from jaxupo.settings import Settings, checked_settings
from jaxupo.simulation.task import Found, Search


@dataclasses.dataclass(frozen=True)
class Agent:
    """A search and a decision rule.

    Attributes:
        options: The names of those that it reads.
        search: None if it simulates nothing.
        decide: `(stream, statistics, settings, *auxiliary)` for one state, with the search's
            auxiliary outputs.
        comparable: `(statistics, settings, *auxiliary)` as statistics whose Q can be compared.
        has_groups: Whether a prior weighs in only within the group that the rule chose.
        memory_grows: Whether its memory needs room for earlier searches. If not, its budget stays
            fixed, which spares an accelerator all waits.
        remembers: Whether `memory` is on unless it is turned off.
        always_pairs: Whether it uses common random numbers without the `pairing` option.
        depth: How many of a trajectory's first rewards the decision needs.
        partings: For `explain`, the tests that part two actions: bool[A, A, D + 1] by statistic.
        account: For `explain`, how it grouped and chose, where no test says so.
    """

    options: tuple[str, ...]
    search: Search | None
    decide: Callable[..., Decision]
    comparable: Callable[..., RootStatistics] = lambda statistics, *_: statistics
    has_groups: bool = False
    remembers: bool = False
    memory_grows: bool = True
    always_pairs: bool = False
    depth: Callable[[Settings], int] = lambda settings: 0
    partings: Callable[[RootStatistics, Settings], dict[str, jax.Array]] = lambda *_: {}
    account: str = ""

    def conclude(
        self,
        stream: Stream,
        settings: Settings,
        found: Found,
        prior: RootPrior | None,
        legal: jax.Array,
    ) -> Decision:
        """The whole decision on one state, whose legal actions are bool[A]."""
        decision = self.decide(stream, found.statistics, settings, *found.auxiliary)
        compared = self.comparable(found.statistics, settings, *found.auxiliary)
        policy = improved_policy(compared._replace(samples=None), prior and prior.logits, legal)
        finite = decision.finite & found.finite
        if prior is not None:
            rivals = decision.groups[decision.action] if self.has_groups else decision.visits > 0
            action = rules.best_in_one(stream, policy.logits + prior.noise, rivals)
            decision = decision._replace(action=action)
            finite &= ~(legal & jnp.isnan(prior.logits)).any()
        fields = {"finite": finite, "action_weights": policy.weights, "value": policy.value}
        return decision._replace(**fields | found.fields)


_SEARCH_OPTIONS: tuple[str, ...] = (
    "iterations",
    "trees",
    "transpositions",
    "lookahead",
    "rollout_length",
)
_SEARCH_OPTIONS += ("seconds", "memory", "capacity")
_UCT_OPTIONS = (*_SEARCH_OPTIONS, "exploration", "root", "min_samples", "elimination", "pairing")
_uct = tree_search(UcbRoot)

AGENTS = {
    "aupo": Agent(
        options=(*_UCT_OPTIONS, *RULE_OPTIONS, "depth"),
        search=_uct,
        decide=rules.decide_aupo,
        has_groups=True,
        depth=lambda settings: settings.depth,
        partings=grouping.parting_tests,
    ),
    "paired": Agent(
        options=_SEARCH_OPTIONS,
        search=tree_search(HalvingRoot),
        decide=decide_paired,
        comparable=on_common_scenarios,
        always_pairs=True,
        depth=lambda settings: 1,
        account="Actions with equal visits and Q are grouped. The choice is among the most "
        "visited,\non the rounds that they all played, and gives extra weight to good outcomes.",
    ),
    "graph": Agent(
        options=("iterations", "lookahead", "rollout_length", "seconds", "capacity", "memory"),
        search=GRAPH,
        decide=decide_finalist,
        remembers=True,
        always_pairs=True,
        account="Each Q is the mean return of the action and then the graph's policy or the best "
        "open-loop\nsequence, whichever did better. All played the same scenarios, the worst "
        "dropped out, and the\nchoice is among the most visited. Actions with equal visits and Q "
        "are grouped.",
    ),
    "mpc": Agent(
        options=("iterations", "lookahead", "seconds", "capacity", "memory"),
        search=MPC,
        decide=decide_finalist,
        remembers=True,
        memory_grows=False,
        always_pairs=True,
        account="Each Q is the mean return of a plan that starts with the action. "
        "The plans are\ncompared on the same scenarios, other than those that selected them.",
    ),
    "mcts": Agent(options=_UCT_OPTIONS, search=_uct, decide=rules.decide_greedy),
    "random-abs": Agent(
        options=(*_UCT_OPTIONS, "group_probability"),
        search=_uct,
        decide=rules.decide_random_abs,
        has_groups=True,
        account="Pairs of actions were grouped by chance.",
    ),
    "random": Agent(options=(), search=None, decide=rules.decide_greedy),
}


def default_agent(domain: Domain) -> str:
    return Settings.agent if getattr(domain, "action_space", None) is None else "mpc"


def make_settings(agent: Any = Settings.agent, **options: Any) -> Settings:
    """Check the options. Those that the agent does not read are checked, then left at default."""
    name = checks.choice("agent", agent, AGENTS)
    settings, usual = checked_settings(options, AGENTS[name].options), AGENTS[name].remembers
    memory = usual if settings.memory is None else settings.memory
    pairing = settings.pairing or AGENTS[name].always_pairs
    grows = AGENTS[name].memory_grows
    return settings.replace(agent=name, memory=memory, pairing=pairing, memory_grows=grows)


def options_read(settings: Settings) -> dict[str, Any]:
    """The agent's name, and the options that it reads."""
    read = set(AGENTS[settings.agent].options) - {"iterations" if settings.seconds else ""}
    return {"agent": settings.agent} | {
        name: getattr(settings, name) for name in OPTIONS if name in read
    }
