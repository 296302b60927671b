"""The parts of `jaxupo check`. After the first, the likeliest to fail come first."""

from collections.abc import Callable, Iterator
from typing import Any

from jaxupo.agents import AGENTS
from jaxupo.experiments.accelerator import measures
from jaxupo.experiments.accelerator.findings import (
    Comparison,
    Finding,
    Timing,
    against,
    at_most,
    beside,
    between,
    failures,
)
from jaxupo.experiments.accelerator.problems import exact_returns
from jaxupo.experiments.accelerator.trials import Trial, Trials

_CPU_BATCHES, _ACCELERATOR_BATCHES = (256, 4096), (4096, 65_536)
_RANDOM_EPISODES, _EPISODES = 16_384, 256
_LATE = 1.25  # of a timed decision's seconds
_SHARING = 4  # processes
_SEARCHING = [name for name, agent in AGENTS.items() if agent.search is not None]

Part = Callable[[Trials], Iterator[Finding]]


def _basics(trials: Trials) -> Iterator[Finding]:
    (random, best), names = exact_returns(), ("cpu", trials.device)
    arguments = "SysAdmin", "random", _RANDOM_EPISODES
    plays = trials.run(Trial(measures.played, arguments, on_cpu) for on_cpu in (True, False))
    timings = trials.time([_rates(trials, on_cpu=True), _rates(trials)])
    for name, play, timing in zip(names, plays, timings, strict=True):
        if failed := failures(name, play, timing):
            yield from failed
            continue
        yield against(f"{name}: random play, against the exact value", play["returns"], random)
        for episodes, rate in zip(_batches(trials, name == "cpu"), timing["rates"], strict=True):
            yield Timing(name, episodes, rate)
        yield between(f"{name}: planned play, up to the optimum", timing["returns"], random, best)
    if not failures("", *timings):
        name = f"{trials.device}: planned play, against the CPU's"
        yield beside(name, timings[1]["returns"], timings[0]["returns"])


def _batches(trials: Trials, on_cpu: bool = False) -> tuple[int, ...]:
    return _CPU_BATCHES if on_cpu or trials.machine["platform"] == "cpu" else _ACCELERATOR_BATCHES


def _rates(trials: Trials, on_cpu: bool = False) -> Trial:
    return Trial(measures.rates, (_batches(trials, on_cpu),), on_cpu)


def _seconds(trials: Trials) -> Iterator[Finding]:
    agents = [name for name in _SEARCHING if "seconds" in AGENTS[name].options]
    results = trials.time(Trial(measures.timed, (agent,)) for agent in agents)
    for agent, result in zip(agents, results, strict=True):
        name = f"{agent}: the time of a decision, with seconds={measures.SECONDS}"
        if failed := failures(name, result):
            yield from failed
            continue
        yield at_most(name, result["seconds"], _LATE * measures.SECONDS)
        reached = result["iterations"]
        yield Comparison(f"{agent}: its iterations, at least", reached, 1, reached >= 1)


def _division(trials: Trials) -> Iterator[Finding]:
    name, (wrong,) = (
        "RDDL's quotients that round wrongly",
        trials.run([Trial(measures.wrong_quotients)]),
    )
    yield from failures(name, wrong) or [at_most(name, wrong, 0)]


def _agents(trials: Trials) -> Iterator[Finding]:
    cases = [("SysAdmin", agent) for agent in _SEARCHING]
    cases += [("a linear plant", "mpc"), ("a shop", "paired")]
    results = trials.run(
        Trial(measures.played, (*case, _EPISODES), on_cpu)
        for case in cases
        for on_cpu in (False, True)
    )
    for (problem, agent), own, cpu in zip(cases, results[::2], results[1::2], strict=True):
        name = f"{agent} on {problem}"
        if failed := failures(name, own, cpu):
            yield from failed
            continue
        yield beside(f"{name}: against the CPU's", own["returns"], cpu["returns"])
        yield from _repeats(name, "returns", own)


def _seeds(trials: Trials) -> Iterator[Finding]:
    """A sum in another order seldom changes a return, so this looks at every bit of Q."""
    cases = [("SysAdmin", agent) for agent in ("aupo", "paired", "graph", "mpc")]
    cases += [("a linear plant", "mpc")]
    results = trials.run(Trial(measures.changed_values, case) for case in cases)
    for (problem, agent), changed in zip(cases, results, strict=True):
        name = f"{agent} on {problem}: Q values that change with the same seed"
        yield from failures(name, changed) or [at_most(name, changed, 0)]


def _learning(trials: Trials) -> Iterator[Finding]:
    (own,) = trials.run([Trial(measures.learned, (_RANDOM_EPISODES,))])
    if failed := failures("learn", own):
        yield from failed
        return
    random, best = exact_returns()
    name = "learn: over halfway from random play to the optimum"
    yield between(name, own["returns"], (random + best) / 2, best)
    yield from _repeats("learn", "weights", own)


def _repeats(name: str, what: str, result: Any) -> Iterator[Finding]:
    yield at_most(f"{name}: {what} that change with the same seed", result["changed"], 0)
    misses = result["misses"]
    yield at_most(
        f"{name}: misses of the cache in a second run", len(misses), 0, "".join(misses[:1])
    )


def _memory(trials: Trials) -> Iterator[Finding]:
    cases = [("a linear plant", "mpc"), ("SysAdmin", "graph")]
    results = trials.run(Trial(measures.full_chunk, case) for case in cases)
    names = [f"{agent} with a full chunk" for _, agent in cases]
    if trials.can_share:
        copies = [Trial(measures.full_chunk, ("SysAdmin", "aupo", at)) for at in range(_SHARING)]
        results += trials.run(copies, _SHARING)
        names += [f"aupo, process {at + 1} of {_SHARING} at once" for at in range(_SHARING)]
    for name, result in zip(names, results, strict=True):
        yield from failures(name, result) or [
            at_most(f"{name}: its share of the allowed memory", result["share"], 1)
        ]


PARTS: dict[str, Part] = {
    "basics": _basics,
    "seconds": _seconds,
    "division": _division,
    "agents": _agents,
    "seeds": _seeds,
    "learn": _learning,
    "memory": _memory,
}
