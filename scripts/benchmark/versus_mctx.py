"""The same step function under mctx and under jaxupo, with a leaf value in place of rollouts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

import jaxupo
from jaxupo.errors import import_extra
from scripts.benchmark import timing
from scripts.benchmark.timing import Row

SEARCHES = 256
BUDGETS = (100, 200, 400, 1000)
_PATIENCE = 15  # seconds for a batch, after which mctx is given no larger budget
POLICIES = ("muzero_policy", "gumbel_muzero_policy")


def _value(running: jaxupo.BitSet) -> jax.Array:
    return 10 * running.count().astype(jnp.float32)


def measure() -> Row:
    """Seconds for one batch of searches on SysAdmin, by budget, each under a plain `jax.jit`.

    Only mctx's faster policy goes on to larger budgets. On a CPU its time grows so steeply that
    it stops short of the last, where its time at a smaller budget is then a lower bound.
    """
    results: Row = {}
    policies: Sequence[str] = POLICIES
    for budget in BUDGETS:
        row = results[str(budget)] = seconds(searches_of(budget, policies, SEARCHES))
        faster = sorted(policies, key=row.__getitem__)[:1]
        policies = [policy for policy in faster if row[policy] < _PATIENCE]
    return results


def searches_of(budget: int, policies: Sequence[str], searches: int) -> dict[str, timing.Job]:
    domain = jaxupo.make("sysadmin")
    keys = jax.random.split(jax.random.key(0), searches)
    states = jax.vmap(domain.reset)(keys)
    jobs = {p: timing.compiled(_mctx_search(domain, p, budget), keys[0], states) for p in policies}
    plan = jaxupo.planner(domain, budget, leaf_value=lambda state, *_: _value(state))
    jobs["jaxupo"] = timing.compiled(jax.vmap(lambda *one: plan(*one).action), keys, states)
    return jobs


def seconds(jobs: dict[str, timing.Job]) -> dict[str, float]:
    """The least, since a first run on a GPU also loads the kernels."""
    return {name: min(timing.in_turns({"": job}, 1.5, 2)[""]) for name, job in jobs.items()}


def _mctx_search(domain: jaxupo.Domain, policy: str, budget: int) -> Callable[..., jax.Array]:
    mctx = import_extra("mctx", "mctx")

    def flat_prior(states: Any) -> jax.Array:
        return jnp.zeros((len(jax.tree.leaves(states)[0]), domain.num_actions))

    def recurrent_fn(params: None, key: jax.Array, actions: jax.Array, states: Any) -> Any:
        # Split keys would charge mctx for threefry, which jaxupo's search does not use.
        words = jax.random.key_data(key)[None] + jnp.arange(len(actions), dtype=jnp.uint32)[:, None]
        states, rewards, _ = jax.vmap(domain.step)(words, states, actions)
        output = mctx.RecurrentFnOutput(
            reward=rewards,
            discount=jnp.ones_like(rewards),
            prior_logits=flat_prior(states),
            value=jax.vmap(_value)(states),
        )
        return output, states

    def search(key: jax.Array, states: Any) -> jax.Array:
        values = jax.vmap(_value)(states)
        root = mctx.RootFnOutput(prior_logits=flat_prior(states), value=values, embedding=states)
        run = getattr(mctx, policy)
        return run(None, key, root, recurrent_fn, budget, max_depth=domain.horizon).action

    return search
