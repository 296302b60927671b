"""AUPO's decision, a line at a time, in float64 with SciPy.

`samples` maps each visited action to its trajectories [n, D + 1]: rewards by depth, then return.
"""

import functools
import itertools
import math

import numpy as np
from scipy import stats

WHOLE_LINE = (-math.inf, math.inf)

t_quantile, chi2_quantile = functools.cache(stats.t.ppf), functools.cache(stats.chi2.ppf)
normal_quantile = functools.cache(stats.norm.ppf)


def by_action(actions, values):
    actions, values = np.asarray(actions), np.asarray(values, np.float64)
    return {action: values[actions == action] for action in set(actions.tolist()) - {-1}}


def mean_interval(sample, level, min_samples=0):
    n, mean = len(sample), np.mean(sample)
    if n < min_samples or level == 1:
        return WHOLE_LINE
    if n == 1:
        return mean, mean
    half_width = t_quantile((1 + level) / 2, n - 1) * np.std(sample, ddof=1) / math.sqrt(n)
    return mean - half_width, mean + half_width


def std_interval(sample, level, min_samples=0, kind="chi-squared"):
    n = len(sample)
    if n < min_samples or level == 1:
        return WHOLE_LINE
    s = np.std(sample, ddof=1) if n > 1 else 0.0
    if s == 0 or level == 0:
        return s, s
    if kind == "kurtosis":
        kurtosis = np.mean((sample - sample.mean()) ** 4) / sample.var() ** 2
        half_width = normal_quantile((1 + level) / 2) * s * math.sqrt(max(kurtosis - 1, 0) / 4 / n)
        return max(s - half_width, 0), s + half_width
    tails = (1 + level) / 2, (1 - level) / 2
    return tuple(s * math.sqrt((n - 1) / chi2_quantile(tail, n - 1)) for tail in tails)


def distance(first, second, kind):
    if kind == "emd":
        return stats.wasserstein_distance(first, second)
    return max(abs(np.mean(first <= x) - np.mean(second <= x)) for x in [*first, *second])


def level_at(levels, column):
    levels = np.atleast_1d(levels)
    return float(levels[min(column, len(levels) - 1)])


def partings(first, second, slack=0.0, **options):
    """Each (statistic, column) that tells two actions' trajectories apart."""
    confidence, least = options.get("confidence", 0.9), options.get("min_samples", 0)
    grouping, kind = (
        options.get("grouping", "intervals"),
        options.get("std_interval", "chi-squared"),
    )

    def apart(one, other):
        return one[0] > other[1] + slack or other[0] > one[1] + slack

    for column in range(first.shape[1] - (not options.get("return_filter", True))):
        pair = first[:, column], second[:, column]
        if grouping != "intervals":
            enough = min(map(len, pair)) >= least
            if enough and distance(*pair, grouping) > options["threshold"] + 1e-6:
                yield grouping, column
            continue
        level = level_at(confidence, column)
        if apart(*(mean_interval(sample, level, least) for sample in pair)):
            yield "mean", column
        level = level_at(options.get("std_confidence", confidence), column)
        if options.get("std_filter", True) and apart(
            *(std_interval(sample, level, least, kind) for sample in pair)
        ):
            yield "std", column


def groups(samples, num_actions, slack=0.0, **options):
    matrix = np.zeros((num_actions, num_actions), bool)
    for a, b in itertools.combinations_with_replacement(samples, 2):
        parted = any(partings(samples[a], samples[b], slack, **options))
        matrix[a, b] = matrix[b, a] = not parted
    return matrix


def eliminated(returns, level, min_samples=0):
    """The actions whose return interval lies wholly below another's."""
    if level is None:
        return set()
    ends = {action: mean_interval(seen, level, min_samples) for action, seen in returns.items()}
    return {a for a in ends if any(ends[a][1] < ends[b][0] for b in ends)}


def choices(samples, matrix, elimination=None, min_samples=0):
    """Every action that the rule may choose, given the ties."""
    returns = {action: values[:, -1] for action, values in samples.items()}
    rows = {action: np.flatnonzero(matrix[action]).tolist() for action in samples}
    abstract_q = {
        action: np.concatenate([returns[other] for other in rows[action]]).mean()
        for action in set(samples) - eliminated(returns, elimination, min_samples)
    }
    return {
        action
        for leader in best(abstract_q)
        for action in best({other: returns[other].mean() for other in rows[leader]})
    }


def best(values):
    top = max(values.values())
    return [key for key, value in values.items() if math.isclose(value, top, rel_tol=1e-6)]
