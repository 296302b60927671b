"""Planning with hidden state against exact optima and the 2014 competition, as Markdown tables.

    python -m scripts.compare_hidden ippc2014 hidden.json --csv docs/data/hidden-ippc2014.csv

The others are `tiger`, `rock-sample` and `aupo`. It pins itself to one core, and counts learning in
CPU seconds. Results are kept in the file, and policies in a folder beside it, so a run goes on.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import jaxupo
from scripts import hidden_problems
from scripts.comparing import SEED, Figures, instances, text, word
from scripts.comparing_policies import Make, Run, command, player, rddl
from scripts.data_files import Record
from scripts.hidden_problems import HEARING

_POLICY_EPISODES, _LEARNING_SECONDS = 100, 60
_SEARCHES, _LEADS = 128, 6  # on each belief about the tiger, and how many there are


def tiger_value(agent: str, iterations: int) -> float:
    """Exact, given how often each action is chosen once one side was heard so much more often."""
    domain, leads = hidden_problems.tiger(), np.arange(_LEADS)
    chances = 1 / (1 + ((1 - HEARING) / HEARING) ** leads)
    plan = jax.jit(jax.vmap(jaxupo.planner(domain, iterations, agent=agent), (0, None)))
    keys, shares, values = jax.random.split(jax.random.key(SEED), _SEARCHES), [], np.zeros(_LEADS)
    for chance in chances:
        doors = (np.arange(domain.particles) + 0.5) / domain.particles < chance
        actions = plan(keys, jaxupo.Belief.start(domain, keys[0], particles=doors)).action
        shares.append(np.bincount(actions, minlength=3) / _SEARCHES)
    agrees, discount = chances * HEARING + (1 - chances) * (1 - HEARING), float(domain.discount)
    for _ in range(domain.horizon):
        heard = (
            agrees * values[np.minimum(leads + 1, leads[-1])]
            + (1 - agrees) * values[abs(leads - 1)]
        )
        opened = np.array([110 * chances - 100, 10 - 110 * chances]) + discount * values[0]
        values = (np.transpose(shares) * [*opened, discount * heard - 1]).sum(axis=0)
    return float(values[0])


def on_tiger(run: Run) -> Iterator[Record]:
    for iterations in (100, 1000, 10_000):
        values = {
            x: run.kept(f"{x} {iterations}", tiger_value, x, iterations) for x in ("auto", "mcts")
        }
        yield {
            "Iterations": iterations,
            **{f"`{x}`": f"{value:.1f}" for x, value in values.items()},
        }


def with_a_policy(run: Run, name: str, make: Make, episodes: int) -> dict[str, Figures]:
    """Of the worst seed: alone, and as a guide."""
    domain = functools.cache(make)
    own, guided = run.worst(name, domain, _LEARNING_SECONDS, player(domain, episodes))
    found = {"Policy": own, "Guided": guided()} if run.episodes else {"Policy": own}
    jax.clear_caches()
    return found


def on_rock_sample(run: Run) -> Iterator[Record]:
    make = hidden_problems.rock_sample
    found = with_a_policy(run, "RockSample", make, 2048)
    if run.episodes:
        found["Search"] = run.unguided("RockSample", player(make, run.episodes))
    yield {name: text(figures) for name, figures in found.items()}


def against_2014(run: Run) -> Iterator[Record]:
    for name, row in instances("ippc2014_pomdp.csv", run.only):
        best = float(row["mean_return"]), float(row["std_return"]), int(row["episodes"])
        record = {"Instance": name, "Best of 2014": text(best)}
        for own, figures in with_a_policy(run, name, rddl(row), _POLICY_EPISODES).items():
            record |= {own: text(figures), f"{own} is": word(figures, best)}
        yield record


def aupo_against_pomcp(run: Run) -> Iterator[Record]:
    """The verdict is on the paired differences."""

    def both(row: dict[str, str], iterations: int) -> list[Figures]:
        play = functools.partial(jaxupo.evaluate, rddl(row)(), episodes=run.episodes, seed=SEED)
        returns = [
            play(agent=x, iterations=iterations, capacity=2000, cache=True).returns
            for x in ("aupo", "mcts")
        ]
        jax.clear_caches()
        return [(x.mean(), x.std(ddof=1), len(x)) for x in (*returns, returns[0] - returns[1])]

    for name, row in instances("ippc2014_pomdp.csv", run.only):
        for iterations in (100, 500, 2000):
            found = run.kept(f"{name}, {iterations}, {run.episodes}", both, row, iterations)
            cells = dict(zip(("AUPO", "POMCP", "Difference"), map(text, found), strict=True))
            yield {"Instance": name, "Iterations": iterations, **cells}


TABLES = {
    "tiger": on_tiger,
    "rock-sample": on_rock_sample,
    "ippc2014": against_2014,
    "aupo": aupo_against_pomcp,
}


if __name__ == "__main__":
    command(__doc__, TABLES, seeds=1, played=_POLICY_EPISODES)()
