"""Large batches of steps. Each domain is compiled once for all the tests in this folder."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxupo

SAMPLES = 20_000

domain = functools.cache(jaxupo.make)


@functools.cache
def batched(name, function):
    return jax.jit(jax.vmap(getattr(domain(name), function)))


def random_keys(rng):
    return rng.integers(2**32, size=(SAMPLES, 2), dtype=np.uint32)


def random_actions(name, states, rng):
    """A uniform choice among each state's legal actions, or −1 where there is none."""
    if domain(name).legal_actions is None:
        return rng.integers(domain(name).num_actions, size=SAMPLES, dtype=np.int32)
    legal = np.asarray(batched(name, "legal_actions")(states))
    lots = np.where(legal, rng.random(legal.shape, np.float32), -1)
    return np.where(legal.any(axis=1), lots.argmax(axis=1), -1).astype(np.int32)


class Episodes(NamedTuple):
    """SAMPLES episodes of random play. Arrays are [horizon, SAMPLES]."""

    states: list  # the batch of states before each step
    actions: np.ndarray
    rewards: np.ndarray
    playing: np.ndarray


@functools.cache
def random_play(name):
    rng = np.random.default_rng(0)
    states, playing, history = batched(name, "reset")(random_keys(rng)), np.ones(SAMPLES, bool), []
    for _ in range(domain(name).horizon):
        actions = random_actions(name, states, rng)
        after, rewards, done = batched(name, "step")(random_keys(rng), states, actions)
        history.append((states, actions, np.where(playing, rewards, 0), playing))
        states, playing = after, playing & ~np.asarray(done)
    visited, *arrays = zip(*history, strict=True)
    return Episodes(list(visited), *map(np.array, arrays))


class Outcomes(NamedTuple):
    """SAMPLES draws of one transition."""

    name: str
    states: Any
    rewards: np.ndarray
    done: np.ndarray

    @property
    def fields(self):
        """The next states' named fields, or the states themselves if they have none."""
        return self.states.unpack() if hasattr(self.states, "unpack") else self.states

    @property
    def reward(self):
        assert (self.rewards == self.rewards[0]).all()
        return float(self.rewards[0])

    def equal(self, **values):
        """Which draws gave the state that `make_state` builds from these values."""
        expected = domain(self.name).make_state(**values)
        pairs = zip(jax.tree.leaves(self.states), jax.tree.leaves(expected), strict=True)
        return np.all([np.asarray(ours) == np.asarray(wanted) for ours, wanted in pairs], axis=0)


def take(name, action, **values):
    """Draw the outcomes of a legal action, by name, in the state with these plain values."""
    assert action in legal(name, **values)
    states = jax.tree.map(lambda leaf: np.full(SAMPLES, leaf), domain(name).make_state(**values))
    actions = np.full(SAMPLES, domain(name).action_names.index(action), np.int32)
    keys = random_keys(np.random.default_rng(1))
    after, rewards, done = batched(name, "step")(keys, states, actions)
    return Outcomes(name, after, np.asarray(rewards), np.asarray(done))


def legal(name, **values):
    """The names of the legal actions in the state with these plain values."""
    names, mask = domain(name).action_names, domain(name).legal_actions
    if mask is None:
        return list(names)
    return [names[action] for action in np.flatnonzero(mask(domain(name).make_state(**values)))]


def assert_rate(flags, probability):
    """The flags are true this often, within 4 standard errors: exactly so for 0 and 1."""
    flags = np.asarray(flags)
    error = np.sqrt(probability * (1 - probability) / flags.size)
    assert abs(flags.mean() - probability) <= 4 * error, (flags.mean(), probability)
