"""The paper's two theorems, seen on chains with normal rewards."""

import numpy as np
import pytest
from scipy import stats

from tests.plain import z_scores
from tests.plain.tables import from_rules
from tests.search.planners import DEPTH, ITERATIONS, long_search, search

pytestmark = pytest.mark.usefixtures("strict_ranks")


def test_the_return_filter_parts_unequal_actions_in_the_limit():
    # Actions 0 and 1 are equal. Action 2 earns more, but only at depth 5, past those compared.
    rules = {(0, 0): [(1, 1, 0.0)], (0, 1): [(1, 1, 0.0)], (1, 0): [(1, 1, 0.0)]}
    rules |= {(0, 2): [(1, 2, 0.0)], (5, 0): [(1, 1, 0.7)]}
    rules |= {(state, 0): [(1, state + 1, 0.0)] for state in (2, 3, 4)}
    tables, options = from_rules(rules, spread=1.0), {"root": True, "confidence": 0.999}
    assert search(tables, 5, **options).groups[:, 0, 2].mean() > 0.95

    in_the_limit = long_search(tables, 5, **options)
    assert not in_the_limit.groups[:, :2, 2].any()
    assert in_the_limit.groups[:, 0, 1].mean() > 0.9
    assert np.all(in_the_limit.action == 2)
    assert long_search(tables, 5, return_filter=False, **options).groups[:, 0, 2].mean() > 0.9


def chance_of_overlap(gap, visits, level, trials=200_000):
    """Whether the t intervals of two normal samples overlap, in each of many trials."""
    rng = np.random.default_rng(0)
    difference = rng.normal(gap, np.sqrt(2 / visits), trials)
    stds = np.sqrt(rng.chisquare(visits - 1, (2, trials)) / (visits - 1))
    critical = stats.t.ppf((1 + level) / 2, visits - 1)
    return np.abs(difference) <= critical * stds.sum(axis=0) / np.sqrt(visits)


def test_each_depth_multiplies_the_chance_of_staying_grouped():
    gap, level = 0.6, 0.9
    rules = {(0, 0): [(1, 1, 0.0)], (1, 0): [(1, 1, 0.0)]}
    tables = from_rules(rules | {(0, 1): [(1, 2, gap)], (2, 0): [(1, 2, gap)]}, spread=1.0)
    overlaps = chance_of_overlap(gap, ITERATIONS // 2, level).reshape(-1, DEPTH)
    options, shares = {"root": True, "std_filter": False, "return_filter": False}, []
    for depth in range(1, DEPTH + 1):  # level 1 switches the deeper comparisons off
        grouped = search(tables, confidence=[level] * depth + [1], **options).groups[:, 0, 1]
        assert z_scores(grouped, overlaps[:, :depth].all(axis=1)) < 4
        shares.append(grouped.mean())
    assert np.all(np.diff(shares) < -0.03)
    assert not long_search(tables, confidence=[level, 1], **options).groups[:, 0, 1].any()
