"""Random play agrees with the authors' program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from tests import reference

EPISODES = 40_000
ROWS = [row for row in reference.rows() if "--agent random" in row["flags"]]


@functools.cache
def random_play(name):
    """Rewards [horizon, EPISODES], and whether each step was played."""
    domain = jaxupo.make(name)
    reset, step = jax.jit(jax.vmap(domain.reset)), jax.jit(jax.vmap(domain.step))
    legal_actions = domain.legal_actions and jax.jit(jax.vmap(domain.legal_actions))
    rng = np.random.default_rng(0)

    def keys():
        return rng.integers(2**32, size=(EPISODES, 2), dtype=np.uint32)

    states, playing, history = reset(keys()), np.ones(EPISODES, bool), []
    for _ in range(domain.horizon):
        if legal_actions:
            legal_so_far = np.asarray(legal_actions(states)).cumsum(axis=1, dtype=np.int8)
            assert legal_so_far[playing, -1].all(), "a reachable state has no legal action"
            rank = (rng.random(EPISODES) * legal_so_far[:, -1]).astype(np.int8)
            actions = (legal_so_far > rank[:, None]).argmax(axis=1)
        else:
            actions = rng.integers(domain.num_actions, size=EPISODES)
        states, rewards, done = step(keys(), states, jnp.asarray(actions, jnp.int32))
        history.append((np.where(playing, rewards, 0), playing))
        playing = playing & ~np.asarray(done)
    return tuple(map(np.array, zip(*history, strict=True)))


def z_score(ours, theirs, variance_of_difference, rounding):
    """The difference in standard errors, less what the file's rounding accounts for."""
    return max(abs(ours - theirs) - rounding, 0) / max(np.sqrt(variance_of_difference), 1e-12)


def test_every_domain_has_reference_rows():
    assert {row["domain"] for row in ROWS} == set(jaxupo.domain_names())


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['domain']}-{row['flags'].split()[-1]}")
def test_random_play_matches_the_authors(row):
    horizon = int(row["flags"].split("--horizon")[1])
    rewards, played = random_play(row["domain"])
    returns, lengths = rewards[:horizon].sum(axis=0, dtype=float), played[:horizon].sum(axis=0)
    both = 1 / EPISODES + 1 / row["episodes"]

    variance = returns.var() / EPISODES + row["std_return"] ** 2 / row["episodes"]
    assert z_score(returns.mean(), row["mean_return"], variance, 5e-5) < 4

    # The file has no fourth moments and no spread of lengths, so ours stand for both samples.
    variance = np.var((returns - returns.mean()) ** 2) / max(4 * returns.var(), 1e-12) * both
    assert z_score(returns.std(), row["std_return"], variance, 5e-5) < 4
    assert z_score(lengths.mean(), row["mean_length"], lengths.var() * both, 5e-3) < 4
