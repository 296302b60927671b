"""The learner's parts, against plain arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.actions.kinds import codec_of
from jaxupo.learning import features
from jaxupo.learning.aids import blind, sighted
from jaxupo.learning.angles import angles_of
from jaxupo.learning.heads import head_of
from jaxupo.learning.network import new_network, orthogonalised, outputs_of
from jaxupo.learning.updating import _advantages
from jaxupo.learning.weights import abstract_entries, first_weights
from jaxupo.problem.hashing import Stream

RANDOM = np.random.default_rng(0)


def domain(**fields):
    usual = {"horizon": 9, "reset": lambda key: 0, "step": lambda key, x, action: (x, 0, False)}
    return jaxupo.Domain(**usual | fields)


def sample(numbers):
    count = len(numbers)
    return features.Entries(
        np.ones((count, 1), bool),
        np.float32(numbers),
        np.full(count, 3),
        *[np.zeros((count, 0), "f4")] * 2,
    )


def test_each_rare_value_of_a_number_gets_a_knot():
    met = sample(np.array([0] * 500 + [1, 2, 7000])[:, None])
    encoding = features.fitted(features.blank_encoding(met, 9), met)
    assert set(encoding.knots[:, 0]) == {0, 1, 2, 7000}


def test_new_knots_leave_a_layers_outputs_where_they_were():
    first, later = sample(RANDOM.normal(0, 20, (300, 2))), sample(RANDOM.integers(0, 9, (300, 2)))
    old = features.fitted(features.blank_encoding(first, 9), first)
    new, layer = features.fitted(old, later), (RANDOM.normal(size=(5, 41)), RANDOM.normal(size=5))

    def outputs(encoding, weights, bias):
        return jax.vmap(features.encoded, (None, 0))(encoding, later) @ weights.T + bias

    moved = features.carried_over(old, new, later, *layer)
    np.testing.assert_allclose(outputs(new, *moved), outputs(old, *layer), atol=1e-4)


def test_only_what_a_sine_takes_unscaled_is_an_angle():
    def step(key, state, action):
        return state, jnp.sin(state["b"] + 0.1 * state["a"][0]) + jnp.cos(state["c"] / 24), False

    start = {"a": jnp.zeros(2), "b": 0.0, "c": 0.0}
    assert angles_of(domain(num_actions=2, reset=lambda key: start, step=step)).tolist() == [2]


def test_orthogonalising_keeps_directions_and_levels_their_sizes():
    left, _, right = np.linalg.svd(RANDOM.normal(size=(6, 4)), full_matrices=False)
    found = left.T @ orthogonalised(jnp.asarray(left * [9, 3, 1, 0.5] @ right)) @ right.T
    np.testing.assert_allclose(found, np.diag(np.diag(found)), atol=1e-3)
    assert np.diag(found) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(
    "actions",
    [
        {"num_actions": 4, "legal_actions": lambda state: jnp.arange(4) != 2},
        {"action_space": jaxupo.MultiDiscrete([3, 2])},
        {"action_space": jaxupo.MultiDiscrete(3, mask=lambda state: jnp.arange(3) != state)},
    ],
)
def test_actions_are_drawn_as_often_as_their_odds_say(actions):
    own = domain(**actions)
    head = head_of(own)
    outputs = jnp.asarray(RANDOM.normal(size=head.size), np.float32)

    def drawn(key):
        code, draw = head.draw(outputs, jnp.int32(0), Stream.from_key(key), 1)
        return codec_of(own).complete(jnp.int32(0), code)[0], head.odds(outputs, draw)

    taken, odds = jax.jit(jax.vmap(drawn))(jax.random.split(jax.random.key(0), 40_000))
    _, firsts, counts = np.unique(taken, axis=0, return_index=True, return_counts=True)
    np.testing.assert_allclose(counts / 40_000, np.exp(odds.log_probability)[firsts], atol=0.008)


def test_a_layer_whose_sums_are_all_negative_still_learns():
    first, second, last = new_network(np.random.default_rng(0), 3, 1, 1.0, False)
    leak = first_weights(domain(num_actions=2), np.zeros(0, int), np.random.default_rng(0)).leak
    silent = first, second._replace(bias=second.bias - 100), last
    slopes = jax.grad(lambda own: outputs_of(own, np.ones(3, "f4"), leak)[0])(silent)
    assert all((layer.bias != 0).all() for layer in slopes)


def test_a_trials_reward_counts_for_no_step_before_it():
    rewards, values = np.float32([[1, 2, -100, 4], [5, 6, 7, 8]])[..., None]
    ends, trials = np.zeros((4, 1), bool), np.arange(4)[:, None] == 2
    found = _advantages(rewards, ends, trials, values, np.float32([9]), 1, 1)
    assert found.ravel().tolist() == [1 + 2 + 7 - 5, 2 + 7 - 6, -100 + 4 + 9 - 7, 4 + 9 - 8]


def test_a_policy_acts_as_the_actor_in_training_does_when_it_is_shown_nothing():
    own = domain(
        num_actions=2,
        reset=lambda key: jax.random.bernoulli(key, shape=(3,)),
        observe=lambda key, *_: jax.random.bernoulli(key),
    )
    like = sighted(first_weights(own, np.zeros(0, int), RANDOM)), abstract_entries(own)
    weights, entries = jax.tree.map(lambda x: RANDOM.random(x.shape).astype(x.dtype), like)
    weights = weights._replace(
        encoding=weights.encoding._replace(hidden=np.float32([[0] * 3, [1] * 3]))
    )
    none, every = (weights.outputs(entries, np.full(3, x)) for x in (False, True))
    np.testing.assert_allclose(blind(weights).outputs(entries), none, rtol=1e-5)
    assert not np.allclose(none, every, rtol=1e-4)
