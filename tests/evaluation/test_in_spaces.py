"""Whole episodes in action spaces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo


@pytest.mark.thorough
def test_mpc_is_the_default_and_plays_a_dict_of_actions():
    """The best action earns 3 a step, for 1 to 3 steps. The default action earns less than 0."""

    def step(key, left, action):
        reward = action["gear"] - 8 * ((action["pedal"] - 0.5) ** 2).sum()
        return left - 1, reward, left == 1

    domain = jaxupo.Domain(
        horizon=3,
        reset=lambda key: jax.random.randint(key, (), 1, 4),
        step=step,
        action_space={"gear": jaxupo.Discrete(3, start=1), "pedal": jaxupo.Box(-1.0, 1.0, (2,))},
    )
    result = jaxupo.evaluate(domain, episodes=9, iterations=1000, chunk_size=4)
    assert set(result.lengths) == {1, 2, 3}
    np.testing.assert_allclose(result.returns / result.lengths, 3, atol=0.5)


def narrowing(**parts):
    """Its state is the time, and each step earns 1."""
    return jaxupo.Domain(
        horizon=12,
        reset=lambda key: jnp.int32(0),
        step=lambda key, time, action: (time + 1, 1.0, False),
        **{"action_space": jaxupo.Box(0.0, 1.0)} | parts,
    )


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"action_space": jaxupo.Box(0.0, lambda time: 8.5 - time)}, "step 10 of .* reversed"),
        ({"is_legal": lambda time, action: time < 2}, "step 3 of episode 0.* precondition"),
    ],
)
def test_a_state_with_no_legal_action_is_an_error(parts, message):
    with pytest.raises(jaxupo.JaxupoError, match=message):
        jaxupo.evaluate(narrowing(**parts), agent="random", episodes=2)


def test_the_final_state_needs_no_legal_action():
    def step(key, left, action):
        return left - 1, 1.0, left == 1

    domain = jaxupo.Domain(
        horizon=4,
        reset=lambda key: jax.random.randint(key, (), 1, 4),
        step=step,
        action_space=jaxupo.Box(1.0, lambda left: left),
    )
    result = jaxupo.evaluate(domain, agent="random", episodes=16)
    assert set(result.returns) == {1, 2, 3}
