"""The decision rules on their own, against the line-by-line AUPO."""

import functools

import jax
import numpy as np
import pytest

import jaxupo
from tests.plain import assert_mean, aupo

pytestmark = pytest.mark.usefixtures("strict_ranks")

ACTIONS, DEPTH, ROWS, CASES = 6, 3, 70, 40
KEYS = np.random.default_rng(0).integers(2**32, size=(4000, 2), dtype=np.uint32)


def random_case(seed):
    """Actions [N] with padding and very unequal visits, and values [N, D + 1] with some ties."""
    rng = np.random.default_rng(seed)
    actions = rng.choice(ACTIONS + 1, ROWS, p=rng.dirichlet(np.full(ACTIONS + 1, 1.2))) - 1
    kinds = rng.integers(3, size=ACTIONS)[actions]  # actions of one kind are equivalent
    means = rng.choice([0.0, 0.0, 0.5, 1.5], (3, DEPTH + 1))
    stds = rng.choice([1.0, 1.0, 2.5], (3, DEPTH + 1))
    means[:, -1] /= 4  # close returns, so that pooling often changes the choice
    values = rng.normal(means[kinds], stds[kinds])
    values[:, 0] = values[:, 0].round() if seed % 2 else 0.25
    return actions.astype(np.int32), values.astype(np.float32)


def statistics_of(actions, values, num_actions=ACTIONS):
    return jaxupo.root_statistics(actions, values[:, :-1], values[:, -1], num_actions)


@functools.cache
def compiled(**static):
    def decide(key, actions, values, traced):
        return jaxupo.aupo(key, statistics_of(actions, values), **static, **traced)

    return jax.jit(jax.vmap(decide, (0, 0, 0, None)))


def decide_all(cases, **options):
    static = {name: options.pop(name) for name in ("grouping", "std_interval") if name in options}
    traced = {"confidence": 0.9, "std_filter": True, "return_filter": True, "min_samples": 0}
    actions, values = map(np.array, zip(*cases, strict=True))
    return jax.device_get(compiled(**static)(KEYS[:CASES], actions, values, traced | options))


RANDOM_CASES = [random_case(seed) for seed in range(CASES)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"confidence": 0.99},
        {"confidence": 0.8, "std_filter": False},
        {"confidence": 0.8, "return_filter": False},
        {"confidence": 0.5, "std_filter": False, "return_filter": False},
        {"min_samples": 6},
        {"confidence": [0.5, 1.0, 0.99, 0.7]},
        {"confidence": [0.6, 0.99]},
        {"confidence": 0.99, "std_confidence": 0.5},
        {"confidence": 0.6, "std_confidence": 0.999},
        {"std_interval": "kurtosis", "confidence": 0.99},
        {"grouping": "ks", "threshold": 0.5},
        {"grouping": "ks", "threshold": 0.6, "min_samples": 4, "return_filter": False},
        {"grouping": "emd", "threshold": 1.37},
        {"elimination": 0.3, "confidence": 0.99},
    ],
    ids=str,
)
def test_aupo_equals_the_plain_rule(options):
    decisions, overruled = decide_all(RANDOM_CASES, **options), 0
    for case, action, groups in zip(RANDOM_CASES, decisions.action, decisions.groups, strict=True):
        samples = aupo.by_action(*case)
        np.testing.assert_array_equal(groups, aupo.groups(samples, ACTIONS, **options))
        assert action in aupo.choices(samples, groups, options.get("elimination"))
        overruled += action not in aupo.choices(samples, np.eye(ACTIONS))
    assert overruled > 0, "the cases must tell AUPO from the greedy rule"


def test_level_zero_is_greedy_with_single_groups_and_level_one_with_one_group():
    apart, together = (decide_all(RANDOM_CASES, confidence=level) for level in (0.0, 1.0))
    visited = apart.visits > 0
    both = visited[:, :, None] & visited[:, None]
    np.testing.assert_array_equal(apart.groups, both & np.eye(ACTIONS, dtype=bool))
    np.testing.assert_array_equal(together.groups, both)
    greedy = np.where(visited, apart.q_values, -np.inf).argmax(axis=1)
    assert np.all(apart.action == greedy) and np.all(together.action == greedy)


def by_hand(first_rewards, returns):
    """One case, given each action's first rewards and its constant return."""
    actions, values = np.full(ROWS, -1, np.int32), np.zeros((ROWS, DEPTH + 1), np.float32)
    rows = [(a, r, returns[a]) for a, rewards in enumerate(first_rewards) for r in rewards]
    actions[: len(rows)], values[: len(rows), 0], values[: len(rows), -1] = zip(*rows, strict=True)
    return [(actions, values)] * CASES


def test_groups_are_not_closed_transitively():
    # Each interval is its mean ± 1.36, so only neighbours overlap.
    spread = np.array([-1, -1, 1, 1])
    cases = by_hand([spread, spread + 2, spread + 4], returns=[5, 0, 4])
    decisions = decide_all(cases, return_filter=False)
    assert decisions.groups[0, :3, :3].tolist() == [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    assert np.all(decisions.action == 0)


def test_the_best_group_is_weighted_by_visits_and_beats_the_best_action():
    cases = by_hand([[1], [1] * 9, [2] * 3, [2] * 3], returns=[20, 1, 4, 5])
    assert np.all(decide_all(cases, return_filter=False).action == 3)


def test_rounding_never_parts_equal_rewards():
    reward = np.float32(0.1) * 3
    cases = by_hand([[reward] * 7, [np.nextafter(reward, 1)] * 31, [0.3001]], returns=[1e4 / 3] * 3)
    assert decide_all(cases).groups[0, :3, :3].tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]


def test_an_eliminated_action_cannot_lead_a_group():
    # Action 0 has the best return, but its group's is below that of action 2 alone.
    cases = by_hand([[1], [1], [2]], returns=[9, 0, 5])
    assert np.all(decide_all(cases, return_filter=False).action == 2)
    assert np.all(decide_all(cases, return_filter=False, elimination=0.9).action == 0)


def test_greedy_takes_the_best_visited_action_with_ties_at_random():
    statistics = jaxupo.root_statistics([0, 2, 3, 3], np.zeros((4, 0)), [-5, -1, -2, 0], 5)
    decisions = jax.jit(jax.vmap(jaxupo.greedy, (0, None)))(KEYS, statistics)
    assert_mean(np.array(decisions.action)[:, None] == np.arange(5), [0, 0, 0.5, 0.5, 0])
    np.testing.assert_array_equal(decisions.groups[0], np.diag([1, 0, 1, 1, 0]))


@pytest.mark.parametrize("probability", [0.0, 0.3, 1.0])
def test_random_abs_groups_each_pair_by_chance(probability):
    actions, values = np.array([0, 0, 0, 1, 2, 2, 4]), RANDOM_CASES[1][1][:7]
    decisions = jax.device_get(random_abs()(KEYS, actions, values, probability))
    groups, samples = decisions.groups, aupo.by_action(actions, values)
    np.testing.assert_array_equal(groups, groups.swapaxes(1, 2))
    visited = np.isin(np.arange(ACTIONS), actions)
    chances = np.outer(visited, visited) * np.where(np.eye(ACTIONS), 1, probability)
    assert_mean(groups, chances)
    assert_mean(groups[:, 0, 1] & groups[:, 0, 2], probability**2)
    for action, matrix in zip(decisions.action[:200], groups, strict=False):
        assert action in aupo.choices(samples, matrix)


@functools.cache
def random_abs():
    def decide(key, actions, values, probability):
        return jaxupo.random_abs(key, statistics_of(actions, values), probability)

    return jax.jit(jax.vmap(decide, (0, None, None, None)))
