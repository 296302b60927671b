"""Large array models: a planner's simulated step over a step of plain random play.

Random play is `jit(vmap(scan))` of the domain's own `step`, as a user would write it. Both sides
are compiled with XLA's default options.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxupo
from jaxupo.errors import import_extra
from scripts.benchmark import timing
from scripts.benchmark.timing import Job, Row

MJX = "mjx-cartpole"
MODELS = [
    *(f"gymnax:{game}-MinAtar" for game in ("Asterix", "Breakout", "Freeway", "SpaceInvaders")),
    "jumanji:Game2048-v1",
    "jumanji:Snake-v1",
    "jumanji:Knapsack-v1",
    "pgx:2048",
    MJX,
]
AGENTS = ("paired", "mpc")
_LANES = 256  # of random play, and `paired`'s searches
_ITERATIONS = {"paired": 50, "mpc": 12_800}  # as many in all, since `mpc` is one search


def load(name: str) -> jaxupo.Domain:
    if name != MJX:
        return jaxupo.make(name)
    import_extra("mujoco.mjx", "mjx")
    from scripts.examples.mjx_cartpole import cartpole

    return cartpole()


def _random_action(domain: jaxupo.Domain, key: jax.Array, state: Any) -> Any:
    if (box := domain.action_space) is not None:
        assert isinstance(box, jaxupo.Box)
        return jax.random.uniform(key, box.shape, box.dtype, box.low, box.high)
    if domain.legal_actions is None:
        return jax.random.randint(key, (), 0, domain.num_actions)
    return jax.random.categorical(key, jnp.where(domain.legal_actions(state), 0, -jnp.inf))


def random_play(domain: jaxupo.Domain) -> Callable[[jax.Array, Any], jax.Array]:
    """The return of one trajectory, to the look-ahead."""

    def one_step(now: Any, key: jax.Array) -> tuple[Any, None]:
        (state, total, ended), (choice, world) = now, jax.random.split(key)
        state, reward, done = domain.step(world, state, _random_action(domain, choice, state))
        return (state, total + jnp.where(ended, 0, reward), ended | done), None

    def play(key: jax.Array, state: Any) -> jax.Array:
        keys = jax.random.split(key, domain.lookahead or domain.horizon)
        return jax.lax.scan(one_step, (state, jnp.float32(0), jnp.bool_(False)), keys)[0][1]

    return play


def program(domain: jaxupo.Domain, agent: str | None) -> tuple[Callable[..., Any], Any, Any]:
    """A function that returns how many trajectories it played, and its keys and states."""
    keys = jax.random.split(jax.random.key(0), _LANES)
    states = jax.jit(jax.vmap(domain.reset))(keys)
    if agent is None:
        return lambda *both: (_LANES, jax.vmap(random_play(domain))(*both)), keys, states
    plan = jaxupo.planner(domain, _ITERATIONS[agent], agent=agent)

    def decide(key: jax.Array, state: Any) -> Any:
        decision = plan(key, state)
        return decision.iterations, decision.action

    if agent == "mpc":
        return decide, keys[0], jax.tree.map(lambda leaf: leaf[0], states)
    return jax.vmap(decide), keys, states


def measure(name: str) -> Row:
    """For each agent, the time of a step and of compiling, over those of random play."""
    domain, jobs, compiling = load(name), dict[str, Job](), dict[str, float]()
    for agent in (None, *AGENTS):
        function, *arguments = program(domain, agent)
        compiling[agent or "play"], jobs[agent or "play"] = timing.timed(
            lambda: timing.compiled(function, *arguments)  # noqa: B023
        )
    counts = {agent: int(jnp.sum(job()[0])) for agent, job in jobs.items()}
    # A planner's call takes as long as many of random play, which would otherwise run cold.
    repeats, play = counts["paired"] // _LANES, jobs["play"]
    jobs["play"] = lambda: [play() for _ in range(repeats)]
    counts["play"] *= repeats
    turns = timing.in_turns(jobs, seconds=3)
    each = {agent: [seconds / counts[agent] for seconds in turns[agent]] for agent in jobs}
    row = {"step of play": min(each["play"]) / (domain.lookahead or domain.horizon)}
    row |= {agent: timing.median_ratio(each[agent], each["play"]) for agent in AGENTS}
    return row | {f"compiling {agent}": seconds for agent, seconds in compiling.items()}
