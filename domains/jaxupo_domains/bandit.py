"""Multi-armed bandit: one pull, among steady arms and erratic ones that pay a little less."""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp

from jaxupo import Domain, JaxupoError, Noise
from jaxupo.problem import checks
from jaxupo.problem.domain import MAX_ACTIONS
from jaxupo_domains import _instance
from jaxupo_domains._tables import lookup


def bandit(
    *,
    means: Sequence[float] = (10.0, 9.0),
    stds: float | Sequence[float] | None = None,
    repeats: int = 10,
) -> Domain:
    """Pull one arm of a bandit whose arms pay normally distributed rewards.

    The episode ends after that pull. The state says whether it has: `make_state(pulled=False)`.

    Args:
        means: The mean reward of each kind of arm. The kinds take turns along the arms.
        stds: The standard deviation of each kind, or one for all. By default 1, 10, 1, 10, ...
        repeats: How many arms there are of each kind.
    """
    means = _instance.items("means", means, checks.number)
    if not means:
        raise JaxupoError("means is empty. Give the mean of at least one arm.")
    stds = _instance.given(stds, _instance.repeated((1.0, 10.0), len(means)))
    stds = _instance.each("stds", stds, lambda at, std: checks.number(at, std, 0), len(means))
    repeats = checks.whole_number("repeats", repeats, 1, MAX_ACTIONS)
    arms = len(means) * repeats
    if arms > MAX_ACTIONS:
        raise JaxupoError(f"means and repeats give {arms:,} arms. Use at most {MAX_ACTIONS:,}.")
    arm_means, arm_stds = means * repeats, stds * repeats

    def step(
        key: chex.PRNGKey, pulls: jax.Array, arm: jax.Array
    ) -> tuple[jax.Array, jax.Array, bool]:
        reward = lookup(arm_means, arm) + lookup(arm_stds, arm) * Noise(key).normal(0)
        return jnp.ones_like(pulls), reward, True

    def make_state(pulled: bool = False) -> jax.Array:
        return jnp.asarray(checks.flag("pulled", pulled), jnp.int32)

    return Domain(
        name="bandit",
        num_actions=arms,
        horizon=1,
        reset=lambda key: make_state(),
        step=step,
        action_names=[f"pull {arm}" for arm in range(arms)],
        make_state=make_state,
        show_state=lambda pulls: f"pulled: {'yes' if pulls else 'no'}",
    )
