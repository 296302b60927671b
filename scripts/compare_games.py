"""Connect Four against exact outcomes, OpenSpiel's `MCTSBot` and mctx, as Markdown tables.

    python -m scripts.compare_games positions games.json --csv docs/data/games-positions.csv

The others are `speed` and `matches`. The first two need OpenSpiel, and `speed` also pgx and mctx.
It pins itself to one core, and counts CPU seconds. Results are kept in the file, and the policy
beside it, so a stopped run goes on.
"""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxupo
from jaxupo_domains.connect_four import connect_four
from scripts import data_files
from scripts.comparing import REFERENCE, SEED, Kept, keeping
from scripts.comparing_policies import learned, show
from scripts.data_files import Record

_ITERATIONS, _BATCH, _REPEATS, _GAMES = 1000, 60, 3, 256
_SELF_PLAY_SECONDS = 300
KEY = jax.random.key(SEED)


def _bot() -> tuple[Any, Any]:
    import pyspiel

    game, rollouts = pyspiel.load_game("connect_four"), pyspiel.RandomRolloutEvaluator(1, SEED)
    return game, pyspiel.MCTSBot(game, rollouts, 2.0, _ITERATIONS, 1000, True, SEED, False)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return jax.block_until_ready(work()), time.process_time() - began


def _their_moves(games: list[list[int]]) -> tuple[list[int], float]:
    game, bot = _bot()
    states = [game.new_initial_state() for _ in games]
    for state, moves in zip(states, games, strict=True):
        for move in moves:
            state.apply_action(move - 1)
    return _timed(lambda: list(map(bot.step, states)))


def _our_moves(games: list[list[int]], iterations: int, agent: str) -> tuple[list[int], float]:
    domain: Any = connect_four()
    plan, states = jaxupo.planner(domain, iterations, agent=agent), map(domain.make_state, games)
    inputs = jax.random.split(KEY, len(games)), jax.tree.map(lambda *x: np.stack(x), *states)
    every = jax.jit(lambda: jax.lax.map(lambda x: plan(*x).action, inputs, batch_size=_BATCH))
    actions, seconds = _timed(every.lower().compile())
    return actions.tolist(), seconds


def on_positions(kept: Kept, file: Path) -> Iterator[Record]:
    rows = data_files.read(REFERENCE / "connect4.csv") * _REPEATS
    games, sets = [list(map(int, x["moves"])) for x in rows], np.array([x["set"] for x in rows])
    outcomes = np.array([[float(row[f"c{at + 1}"] or -2) for at in range(7)] for row in rows])

    def record(name: str, iterations: int, actions: list[int], seconds: float) -> Record:
        is_best = outcomes[np.arange(len(rows)), actions] == outcomes.max(axis=1)
        shares = {
            f"`{x}` (%)": f"{100 * is_best[sets == x].mean():.1f}" for x in dict.fromkeys(sets)
        }
        own = {"All (%)": f"{100 * is_best.mean():.1f}", "ms": f"{1000 * seconds / len(rows):.2f}"}
        return {"Search": name, "Iterations": iterations, **shares, **own}

    theirs, seconds = kept("OpenSpiel", _their_moves, games), {}
    yield record("OpenSpiel", _ITERATIONS, *theirs)
    for agent in ("auto", "paired", "mcts", "aupo"):
        actions, seconds[agent] = kept(agent, _our_moves, games, _ITERATIONS, agent)
        yield record(f"`{agent}`", _ITERATIONS, actions, seconds[agent])
    more = int(0.8 * theirs[1] / seconds["auto"]) * _ITERATIONS  # a deeper tree is a little slower
    yield record("`auto`", more, *kept(f"auto {more}", _our_moves, games, more, "auto"))


def _mctx_search(domain: jaxupo.Domain, iterations: int) -> Callable[..., jax.Array]:
    """With the same step, and a random rollout as each leaf's value."""
    import mctx

    def logits(state: Any) -> jax.Array:
        return jnp.where(state.legal_action_mask, 0.0, -1e9)

    def rollout(key: jax.Array, state: Any) -> jax.Array:
        def one_move(now: Any) -> Any:
            key, own = jax.random.split(now[0])
            return key, domain.step(own, now[1], jax.random.categorical(own, logits(now[1])))[0]

        end = jax.lax.while_loop(lambda now: ~now[1].terminated, one_move, (key, state))[1]
        return jnp.where(state.terminated, 0, end.rewards[state.current_player])

    def expand(key: jax.Array, action: jax.Array, before: Any) -> Any:
        state, _, done = domain.step(key, before, action)
        reward, value = state.rewards[before.current_player], rollout(key, state)
        fields = {"prior_logits": logits(state), "discount": done - 1.0}
        return mctx.RecurrentFnOutput(reward=reward, value=value, **fields), state

    def recurrent_fn(params: None, key: jax.Array, actions: jax.Array, states: Any) -> Any:
        return jax.vmap(expand)(jax.random.split(key, len(actions)), actions, states)

    def search(keys: jax.Array, states: Any) -> jax.Array:
        values, priors = jax.vmap(rollout)(keys, states), jax.vmap(logits)(states)
        root = mctx.RootFnOutput(prior_logits=priors, value=values, embedding=states)
        return mctx.muzero_policy(None, keys[0], root, recurrent_fn, iterations).action

    return search


def _microseconds() -> dict[str, float]:
    """For one simulation from the empty board: the median of turns that all take."""
    own, theirs, keys = connect_four(), jaxupo.make("pgx:connect_four"), jax.random.split(KEY, 64)

    def job(domain: jaxupo.Domain, search: Any, iterations: int) -> tuple[Callable[[], Any], int]:
        states = jax.jit(jax.vmap(domain.reset))(keys)
        compiled = jax.jit(search).lower(keys, states).compile()
        return functools.partial(compiled, keys, states), len(keys) * iterations

    def ours(domain: jaxupo.Domain) -> tuple[Callable[[], Any], int]:
        return job(domain, jax.vmap(jaxupo.planner(domain, _ITERATIONS, agent="auto")), _ITERATIONS)

    game, bot = _bot()
    jobs = {
        "OpenSpiel": (
            lambda: [bot.step(game.new_initial_state()) for _ in range(20)],
            20 * _ITERATIONS,
        ),
        # Its simulations slow down as its tree grows.
        **{
            f"mctx on pgx, {x:,} iterations": job(theirs, _mctx_search(theirs, x), x)
            for x in (100, _ITERATIONS)
        },
        "`auto` on `pgx:connect_four`": ours(theirs),
        "`auto` on `connect-four`": ours(own),
    }
    turns = [
        [1e6 * _timed(work)[1] / count for work, count in jobs.values()] for _ in range(_REPEATS)
    ]
    return dict(zip(jobs, np.median(turns, axis=0), strict=True))


def for_speed(kept: Kept, file: Path) -> Iterator[Record]:
    times = kept("speed", _microseconds)
    for name, own in times.items():
        yield {
            "Search": name,
            "µs": f"{own:.2f}",
            "Over OpenSpiel": f"{times['OpenSpiel'] / own:.2f}",
        }


def in_matches(kept: Kept, file: Path) -> Iterator[Record]:
    domain, saved = connect_four(), file.with_suffix(".policy")
    if not saved.exists():
        learned(domain, _SELF_PLAY_SECONDS, 0).save(saved)
    policy = jaxupo.Policy.load(saved, domain)

    def match(opponent: Any, own: Any) -> Any:
        return jaxupo.evaluate(domain, opponent=opponent, episodes=_GAMES, seed=SEED, **own).tally

    matches: list[tuple[str, Any, str, int]] = [
        ("The policy alone", {"policy": policy}, "auto", _ITERATIONS),
        ("The policy as a guide, 32", {"guide": policy, "iterations": 32}, "auto", _ITERATIONS),
        *((f"`aupo`, {count}", {"iterations": count}, "mcts", count) for count in (100, 500)),
    ]
    for name, own, agent, count in matches:
        *counts, score, low, high = kept(name, match, {"agent": agent, "iterations": count}, own)
        share = f"{100 * score:.0f}, from {100 * low:.0f} to {100 * high:.0f}"
        cells = dict(zip(("Wins", "Draws", "Losses"), counts, strict=True))
        yield {"Player": name, "Opponent": f"`{agent}`, {count}", **cells, "Score (%)": share}


TABLES = {"positions": on_positions, "speed": for_speed, "matches": in_matches}


@click.command(help=__doc__)
@click.argument("table", type=click.Choice(list(TABLES)))
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@data_files.csv_option
def main(table: str, file: Path, data_file: Any) -> None:
    show(TABLES[table](keeping(file, _GAMES), file), data_file)


if __name__ == "__main__":
    main()
