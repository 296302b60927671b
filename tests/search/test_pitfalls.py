"""Faults that users of other tree searches have met."""

import numpy as np
import pytest

from tests.plain import assert_mean, aupo
from tests.plain.tables import exact_q, from_rules, random_tables
from tests.search.planners import audit, lane, long_search, search

pytestmark = pytest.mark.usefixtures("strict_ranks")

TABLES = random_tables(0)
NOISY = TABLES._replace(spread=TABLES.spread + 1)


def arms(*rewards, **others):
    return from_rules({(0, arm): [(1, 1, reward)] for arm, reward in enumerate(rewards)}, **others)


def test_masks_hold_in_tree_rollout_and_groups():
    legal = TABLES.legal.copy()
    legal[0, 1] = False
    decisions = search(TABLES._replace(legal=legal, reward=TABLES.reward - 9), 6, confidence=1.0)
    assert decisions.finite.all()  # an illegal step pays NaN
    assert set(decisions.action) == {0, 2}
    assert not decisions.visits[:, 1].any()
    assert np.all(decisions.groups == np.outer(legal[0], legal[0]))


@pytest.mark.parametrize(("prize", "best"), [(10.0, 1), (2.0, 0)])
def test_q_converges_on_a_risky_or_safe_choice(prize, best):
    # The gamble's worth depends on playing well after it, and on seeing both of its outcomes.
    tables = from_rules(
        {
            (0, 0): [(1, 7, 1.0)],
            (0, 1): [(0.3, 1, 0.0), (0.7, 2, 0.0)],
            (1, 0): [(1, 7, prize)],
            (1, 1): [(1, 7, -prize)],
            (2, 0): [(1, 7, -3.0)],
            (2, 2): [(1, 7, -1.0)],
        },
        terminal=[7],
    )
    decisions, exact = long_search(tables, root=True), exact_q(tables, 4, optimal=True)
    np.testing.assert_allclose(exact[:2], [1, 0.3 * prize - 0.7], rtol=1e-6)
    assert np.abs(decisions.q_values - exact).max() < 0.05 * prize
    np.testing.assert_allclose(decisions.q_values.mean(axis=0), exact, atol=0.02 * prize)
    assert np.all(decisions.action == best)


def test_a_terminal_reward_counts_once():
    # Steps out of the terminal state pay NaN. It is reached in rollouts first, then in the tree.
    rules = {(0, 0): [(1, 7, 5.0)], (0, 1): [(1, 1, 1.0)], (1, 2): [(1, 7, 2.0)]}
    statistics = search(from_rules(rules, terminal=[7]), 6).statistics
    assert np.all(statistics.mean[:, :2] == np.array([[5, 0, 0, 0, 5], [1, 2, 0, 0, 3]]))
    assert not statistics.variance.any()


@pytest.mark.parametrize("steps_left", [0, -3])
def test_with_no_steps_left_the_action_is_a_random_legal_one(steps_left):
    decisions = search(from_rules({(0, 1): [(1, 0, 1.0)], (0, 2): [(1, 0, 9.0)]}), steps_left)
    assert_mean(decisions.action[:, None] == np.arange(3), [0, 0.5, 0.5])
    assert decisions.finite.all()
    assert not (decisions.visits.any() or decisions.q_values.any() or decisions.groups.any())


def test_with_no_legal_action_the_action_is_zero():
    decisions = search(from_rules({}))
    assert decisions.finite.all()
    assert not (decisions.action.any() or decisions.visits.any() or decisions.q_values.any())


@pytest.mark.parametrize("exploration", [0.0, 1e-30, 1e30, 3e38])
@pytest.mark.parametrize(
    "tables", [arms(0, 0, 0), arms(1, 7, 3), NOISY], ids=["zeros", "constant", "noisy"]
)
def test_no_nan_at_extreme_exploration_or_zero_variance(tables, exploration):
    decisions = search(tables, exploration=exploration)
    statistics = decisions.statistics
    assert np.isfinite([statistics.mean, statistics.variance]).all()
    assert np.isfinite(decisions.tree.q_values).all()
    assert np.all(decisions.visits >= 1)
    assert decisions.groups[:, range(3), range(3)].all()


def test_no_exploration_is_greedy_and_huge_exploration_is_even():
    assert np.all(search(arms(1, 7, 3), exploration=0.0).visits == [1, 46, 1])
    assert np.all(search(arms(1, 7, 3), exploration=1e30).visits == 16)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_rewards_changes_nothing(scale):
    before = search(NOISY)
    after = search(NOISY._replace(reward=NOISY.reward * scale, spread=NOISY.spread * scale))
    for field in ("action", "visits", "groups"):  # rounding may tip a rare near-tie
        assert np.mean(getattr(before, field) == getattr(after, field)) > 0.995


def test_grouping_and_exploration_stay_right_near_ten_thousand():
    exact = search(arms(10_000.1, 10_000.1, 10_000.15))
    assert np.all(exact.groups == np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]))
    assert np.all(exact.action == 2)

    noisy = search(arms(10_000, 10_000, 10_001, spread=1.0), root=True, return_filter=False)
    for decision in (lane(noisy, index) for index in range(30)):
        samples = aupo.by_action(*decision.statistics.samples)
        tight, loose = (aupo.groups(samples, 3, slack, return_filter=False) for slack in (0, 0.01))
        assert np.all((tight <= decision.groups) & (decision.groups <= loose))

    shifted = TABLES._replace(reward=TABLES.reward + 10_000)
    audit(search(shifted, 1), shifted, 1, slack=0.02)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_reward_that_is_not_finite_is_flagged(bad):
    decisions = search(from_rules({(0, 1): [(1, 0, bad)], (0, 2): [(1, 0, 1.0)]}))
    assert not decisions.finite.any()
    assert set(decisions.action) <= {1, 2}


class TestManyActions:
    """70 actions fill three words of a mask, and outnumber the 48 iterations."""

    TABLES = random_tables(1, actions=70)

    def only(self, actions):
        return self.TABLES._replace(legal=self.TABLES.legal & np.isin(np.arange(70), actions))

    def test_more_actions_than_iterations(self):
        decisions = search(self.TABLES._replace(reward=self.TABLES.reward - 9), lanes=400)
        assert decisions.finite.all()
        assert_mean(decisions.visits, [48 / 70] * 70)
        assert decisions.visits.max() == 1
        assert decisions.visits[range(400), decisions.action].all()
        assert np.array_equal(decisions.groups.any(axis=2), decisions.visits > 0)

    def test_as_many_iterations_as_legal_actions_visit_each_once(self):
        tables = self.only(np.random.default_rng(0).permutation(70)[:48])
        assert np.all(search(tables, lanes=400).visits == tables.legal[0])

    def test_every_step_follows_the_rules(self):
        tables = self.only([31, 32, 69])
        audit(search(tables, lanes=400), tables, lanes=8)
