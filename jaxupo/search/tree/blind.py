"""The rollout policy on a belief: the best of those that need no observation.

Random play in the dark can be so costly that a tree would only try to put it off. DESPOT's default
policy (Somani et al., 2013) is chosen likewise.

So can the actions that each new node must try. Where one action is repeated, a node starts with it,
and a visit that explores passes the node's best Q up in place of its own return. With noisier
rollouts the best Q would mostly be the luckiest, so random play and a caller's rule keep the means.
"""

import jax
import jax.numpy as jnp

from jaxupo.actions.listed import ANY
from jaxupo.decision.result import Gains, Standing
from jaxupo.simulation import batch
from jaxupo.simulation.batch import Lane, Policy, affordable_steps, trajectory_steps
from jaxupo.simulation.task import RULE_STREAM, Request, Scenario

_SHARE, _MOST_SCENARIOS = 0.1, 16  # of the budget, beyond it


def scenario_count(request: Request) -> int:
    """In which each policy plays. One alone could show no gain, so it is 0 or at least 2."""
    is_free = request.kind == "listed" and not request.has_rule
    if not (request.is_hidden and is_free and request.settings.rollout_length != 0):
        return 0
    trajectories = _SHARE * affordable_steps(request) / trajectory_steps(request)
    count = int(min(trajectories / (request.num_actions + 1), _MOST_SCENARIOS))
    return count if count > 1 else 0


def best_action(count: int, lane: Lane) -> jax.Array:
    """int32: the action whose repetition does best in `count` scenarios, or ANY for random play."""
    arms = lane.shape.num_actions + 1
    numbers, own = jnp.divmod(jnp.arange(count * arms, dtype=jnp.int32), arms)
    scenario = Scenario.of(lane.query.stream.fold(RULE_STREAM), numbers)
    returns = batch.returns(lane, scenario, Policy(lambda *_: own + ANY)).reshape(count, arms)
    gains = returns - returns[:, :1]
    total, squares = gains.sum(axis=0), (gains**2).sum(axis=0)
    standing = Standing(jnp.ones(arms, bool), jnp.int32(0), Gains(total, squares), lane.shape.trust)
    return standing.winner(total) + ANY
