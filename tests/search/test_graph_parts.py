"""The graph planner's choice of a probe's actions."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions import action_sets
from jaxupo.problem.hashing import Stream
from jaxupo.search.graph import columns
from jaxupo.search.graph.probes import ABSENT, Useful

ACTIONS, WALKERS = 300, 64


def streams(count=WALKERS):
    return Stream.from_key(jax.random.key(0)).fold(jnp.arange(count, dtype=jnp.int32))


def useful(*probes):
    found = Useful(jnp.zeros(ACTIONS, bool), jnp.zeros(ACTIONS + 1, jnp.int32))
    for each in probes:
        found = columns.with_useful(found, jnp.int32(each))
    return found


def test_each_useful_action_is_listed_once():
    probes = [[7, ABSENT], [7, 0], [ABSENT, ABSENT], [299, 3]]
    found = useful(probes, probes, probes)
    assert found.actions[:5].tolist() == [7, 299, 0, 3, 0]
    assert np.flatnonzero(found.flags).tolist() == [0, 3, 7, 299]


def test_every_probe_tries_the_useful_actions_and_some_probe_each_other():
    tried = np.array(columns.candidates(streams(), 64, useful([[5], [69], [133]]), None))
    assert all({5, 69, 133} <= set(own) for own in tried.T)
    assert set(tried.ravel()) == set(range(ACTIONS))


def test_candidates_are_legal_however_few_are():
    legal = np.zeros((ACTIONS, WALKERS), bool)
    legal[[4, 150, 299], 1:] = True
    words = action_sets.pack(jnp.asarray(legal))
    tried = np.array(columns.candidates(streams(), 64, useful([[5]]), words))
    assert set(tried[:, 0]) == {ABSENT}
    assert all(set(own) == {4, 150, 299} for own in tried.T[1:])


def test_a_column_takes_the_first_action_with_an_outcome_that_is_new():
    tried = np.tile(np.int32([9, ABSENT, ABSENT, 1, 2, 3, 4, 5, 6])[:, None], WALKERS)
    outcomes = np.tile(np.uint32([10, 0, 0, 10, 20, 20, 30, 40, 30])[:, None], WALKERS)
    places = np.array(columns.distinct(streams(), *map(jnp.asarray, (tried, outcomes)), 3))
    assert set(places[0]) == {0} and np.all(places[1] != places[2])
    assert set(places[1]) == set(places[2]) == {4, 6, 7}
