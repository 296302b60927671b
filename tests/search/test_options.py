"""The options that change the search, each audited against the plain UCT."""

import jax.numpy as jnp
import numpy as np
import pytest

from tests.plain import aupo
from tests.plain.tables import STATES, random_tables
from tests.search.planners import audit, lane, search

pytestmark = pytest.mark.usefixtures("strict_ranks")

TABLES = random_tables(0)
TRACES = []


def policy(key, state, params):
    TRACES.append("policy")
    return params["action"][state]


def leaf_value(state, steps_left, params):
    TRACES.append("value")
    return params["value"][state] * steps_left.astype(jnp.float32)


def random_params(seed):
    """Some of the actions are illegal or out of range, and the value is NaN where play is over."""
    rng = np.random.default_rng(seed)
    value = np.where([bool(TABLES.actions(s)) for s in range(STATES)], rng.random(STATES), np.nan)
    return {"action": rng.integers(-1, 4, STATES, dtype=np.int32), "value": np.float32(3 * value)}


def plain_value(params):
    return lambda state, steps_left: float(params["value"][state]) * steps_left


def guided(steps_left, params):
    options = {"rollout_policy": policy, "leaf_value": leaf_value, "rollout_length": 1}
    return search(TABLES, steps_left, lanes=24, params=params, lookahead=4, **options)


def test_exploration_by_depth():
    levels = [6.0, 0.0, 1.5]
    decisions = search(TABLES, exploration=levels)
    audit(decisions, TABLES, exploration=levels)
    with pytest.raises(AssertionError, match="should take"):
        audit(decisions, TABLES, exploration=levels[:1])


def test_transpositions_share_equal_states_at_equal_depth():
    decisions = search(TABLES, lanes=24, transpositions=True)
    audit(decisions, TABLES, transpositions=True)
    with pytest.raises(AssertionError):
        audit(decisions, TABLES)


@pytest.mark.parametrize(("level", "min_samples"), [(0.9, 0), (0.5, 3), (0.7, 6)])
def test_elimination_stops_sampling_and_choosing_poor_actions(level, min_samples):
    options = {"elimination": level, "min_samples": min_samples}
    decisions = search(TABLES, lanes=24, root=True, **options)
    audit(decisions, TABLES, uniform_root=True, **options)
    assert np.ptp(decisions.visits) > 5
    for decision in (lane(decisions, index) for index in range(24)):
        samples = aupo.by_action(*decision.statistics.samples)
        assert decision.action in aupo.choices(samples, decision.groups, **options)


def test_rollouts_are_cut_at_their_length():
    audit(search(TABLES, lanes=24, rollout_length=2), TABLES, rollout_length=2)


def test_a_leaf_value_replaces_rollouts():
    params = random_params(0)
    decisions = search(TABLES, lanes=24, params=params, leaf_value=leaf_value)
    audit(decisions, TABLES, rollout_length=0, leaf_value=plain_value(params))


@pytest.mark.parametrize(("seed", "steps_left"), [(0, 3), (1, 4), (2, 30)])
def test_policy_length_value_and_lookahead_together(seed, steps_left):
    params = random_params(seed)
    audit(
        guided(steps_left, params),
        TABLES,
        steps_left,
        lookahead=4,
        rollout_length=1,
        rollout_policy=lambda state: params["action"][state],
        leaf_value=plain_value(params),
    )


def test_new_params_do_not_trace_again():
    first, traces = guided(4, random_params(0)), len(TRACES)
    second = guided(4, random_params(1))
    assert len(TRACES) == traces > 0
    assert not np.array_equal(first.q_values, second.q_values)
