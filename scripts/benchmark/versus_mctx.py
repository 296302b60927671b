"""The same step function under mctx and under jaxupo, with a leaf value in place of rollouts."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxupo
from jaxupo.errors import import_extra
from scripts.benchmark import timing
from scripts.benchmark.timing import Row

SEARCHES = 256
BUDGETS = (100, 1000)
_POLICIES = ("muzero_policy", "gumbel_muzero_policy")


def _value(running: jaxupo.BitSet) -> jax.Array:
    return 10 * running.count().astype(jnp.float32)


def measure(budget: int) -> Row:
    """Seconds for one batch of searches on SysAdmin, each library under a plain `jax.jit`."""
    domain = jaxupo.make("sysadmin")
    keys = jax.random.split(jax.random.key(0), SEARCHES)
    states = jax.vmap(domain.reset)(keys)
    plan = jaxupo.planner(domain, budget, leaf_value=lambda state, *_: _value(state))
    jobs = {"jaxupo": timing.compiled(jax.vmap(lambda *one: plan(*one).action), keys, states)}
    for policy in _POLICIES:
        jobs[policy] = timing.compiled(_mctx_search(domain, policy, budget), keys[0], states)
    seconds = {name: timing.in_turns({"": job}, 1.5, at_least=1)[""] for name, job in jobs.items()}
    return {"budget": budget} | {name: statistics.median(each) for name, each in seconds.items()}


def _mctx_search(domain: jaxupo.Domain, policy: str, budget: int) -> Callable[..., jax.Array]:
    mctx = import_extra("mctx", "mctx")
    flat_prior = jnp.zeros((SEARCHES, domain.num_actions))

    def recurrent_fn(params: None, key: jax.Array, actions: jax.Array, states: Any) -> Any:
        # Split keys would charge mctx for threefry, which jaxupo's search does not use.
        words = jax.random.key_data(key)[None] + jnp.arange(SEARCHES, dtype=jnp.uint32)[:, None]
        states, rewards, _ = jax.vmap(domain.step)(words, states, actions)
        output = mctx.RecurrentFnOutput(
            reward=rewards,
            discount=jnp.ones_like(rewards),
            prior_logits=flat_prior,
            value=jax.vmap(_value)(states),
        )
        return output, states

    def search(key: jax.Array, states: Any) -> jax.Array:
        values = jax.vmap(_value)(states)
        root = mctx.RootFnOutput(prior_logits=flat_prior, value=values, embedding=states)
        run = getattr(mctx, policy)
        return run(None, key, root, recurrent_fn, budget, max_depth=domain.horizon).action

    return search
