"""The search against a plain Python UCT: step by step, and in distribution."""

import random

import numpy as np
import pytest

from tests.plain import assert_mean, aupo, z_scores
from tests.plain.tables import exact_q, from_rules, random_tables
from tests.plain.uct import FrozenOutcome, RootOnlySigma, Uct
from tests.search.planners import DEPTH, ITERATIONS, audit, lane, search

pytestmark = pytest.mark.usefixtures("strict_ranks")

TABLES = random_tables(0)
CLOSE_RACE = random_tables(1)  # its root actions are near in value, so exploration matters


@pytest.mark.parametrize(
    ("seed", "discount", "steps_left", "exploration"),
    [(0, 0.9, 4, 2.0), (1, 1.0, 4, 0.5), (2, 0.5, 3, 8.0), (3, 0.0, 2, 1.0), (4, 1.0, 1, 0.0)],
)
def test_every_step_follows_the_rules(seed, discount, steps_left, exploration):
    tables = random_tables(seed, discount=discount)
    decisions = search(tables, steps_left, exploration=exploration)
    audit(decisions, tables, steps_left, exploration=[exploration])


def test_a_uniform_root_leaves_deeper_nodes_to_ucb():
    decisions = search(TABLES, root=True)
    assert np.all(decisions.visits == ITERATIONS // 3)
    audit(decisions, TABLES, uniform_root=True)


@pytest.mark.parametrize("wrong", [{"rules": RootOnlySigma}, {"exploration": [2.1]}])
def test_the_audit_rejects_a_wrong_rule(wrong):
    with pytest.raises(AssertionError, match="should take"):
        audit(search(TABLES), TABLES, **wrong)


def summary(visits, q):
    """Figures of one tree, from arrays [nodes, A]: its root, its size and its lopsidedness."""
    below = visits[1:]
    return [*visits[0], *q[0], *q[0] ** 2, visits[0].max(), (below > 0).sum(), (below**2).sum()]


def plain_summaries(rules, count):
    rng = random.Random(0)
    return [
        summary(*rules(CLOSE_RACE, DEPTH).search(ITERATIONS, rng).arrays()) for _ in range(count)
    ]


@pytest.fixture(scope="module")
def summaries():
    tree = search(CLOSE_RACE).tree
    return list(map(summary, tree.visits, tree.q_values))


def test_trees_have_the_distribution_of_the_plain_search(summaries):
    assert z_scores(summaries, plain_summaries(Uct, 400)).max() < 4


@pytest.mark.parametrize("rules", [RootOnlySigma, FrozenOutcome])
def test_that_comparison_rejects_a_wrong_rule(summaries, rules):
    assert z_scores(summaries, plain_summaries(rules, 150)).max() > 6


def test_untried_actions_come_in_random_order():
    actions = search(TABLES).statistics.samples.actions
    orders = 3 * actions[:, 0] + actions[:, 1]
    assert_mean(orders[:, None] == np.array([1, 2, 3, 5, 6, 7]), [1 / 6] * 6)


def test_ties_in_the_tree_and_in_the_decision_are_broken_at_random():
    equal = from_rules({(0, action): [(1, 1, 5.0)] for action in range(3)})
    decisions = search(equal)
    assert_mean(decisions.statistics.samples.actions[:, 3, None] == np.arange(3), [1 / 3] * 3)
    assert_mean(decisions.action[:, None] == np.arange(3), [1 / 3] * 3)


def test_a_first_visit_returns_the_value_of_random_play():
    actions, values = search(TABLES, 6).statistics.samples
    in_order = np.take_along_axis(values[:, :3, -1], actions[:, :3].argsort(axis=1), axis=1)
    assert_mean(in_order, exact_q(TABLES, 6, optimal=False))


def test_draws_are_independent_across_depths_iterations_and_searches():
    noise = from_rules({(0, action): [(1, 0, 0.0)] for action in range(3)}, spread=1.0)
    rewards = search(noise, root=True).statistics.samples.values[:, :8, :DEPTH]
    draws = np.hstack([rewards[0::2], rewards[1::2]]).reshape(len(rewards) // 2, -1)
    correlations = np.corrcoef(draws.T) - np.eye(draws.shape[1])
    assert np.abs(correlations).max() < 5 / np.sqrt(len(draws))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"confidence": 0.6, "std_filter": False},
        {"confidence": [0.99, 0.5, 1.0, 0.8, 0.7], "min_samples": 12},
        {"confidence": 0.7, "return_filter": False},
    ],
    ids=str,
)
def test_the_planner_decides_by_the_plain_rule(options):
    decisions = search(TABLES._replace(spread=TABLES.spread + 2), **options)
    grouped = decisions.groups[:, 0, 1:].any(axis=1)
    checked = [*range(30), *np.flatnonzero(grouped)[:10]]
    for decision in (lane(decisions, index) for index in checked):
        samples = aupo.by_action(*decision.statistics.samples)
        assert np.all(aupo.groups(samples, 3, slack=-1e-4, **options) <= decision.groups)
        assert np.all(decision.groups <= aupo.groups(samples, 3, slack=1e-4, **options))
        assert decision.action in aupo.choices(samples, decision.groups)
    assert 0 < decisions.groups[checked, 0, 1:].mean() < 1
