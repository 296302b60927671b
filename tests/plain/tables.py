"""Small MDPs as tables. Traced, they let one compiled planner serve many tests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxupo

STATES = 8
HORIZON = 6


class Tables(NamedTuple):
    """Play starts in state 0. The reward is normal around `reward[state, action, successor]`."""

    chance: np.ndarray  # [S, A, S]
    reward: np.ndarray  # [S, A, S]
    spread: np.ndarray  # [S, A]
    legal: np.ndarray  # [S, A]
    terminal: np.ndarray  # [S]
    discount: np.ndarray

    def actions(self, state):
        return [] if self.terminal[state] else np.flatnonzero(self.legal[state]).tolist()


def from_rules(rules, *, spread=0.0, terminal=(), discount=1.0, actions=3):
    """`rules` maps each legal (state, action) to a list of (chance, successor, reward)."""
    chance, reward = np.zeros((2, STATES, actions, STATES), np.float32)
    for (state, action), outcomes in rules.items():
        for probability, successor, value in outcomes:
            chance[state, action, successor], reward[state, action, successor] = probability, value
    spreads = np.full((STATES, actions), spread, np.float32)
    ends = np.isin(np.arange(STATES), terminal)
    legal = chance.any(axis=2) | ends[:, None]  # only `done` may stop play in a terminal state
    return Tables(chance, reward, spreads, legal, ends, np.float32(discount))


def random_tables(seed, actions=3, discount=0.9):
    """Two successors for each action, some masks, a terminal state and a dead end.

    All rewards differ and none is 0, so a trajectory can be read back from its rewards.
    """
    rng = np.random.default_rng(seed)
    rewards = iter(rng.permutation(np.linspace(0.5, 3.5, 2 * STATES * actions)))
    dead_end, terminal, rules = STATES - 2, STATES - 1, {}
    for state in range(dead_end):
        for action in rng.permutation(actions)[state % 2 :]:
            pair, chance = rng.choice(STATES, 2, replace=False), rng.uniform(0.15, 0.5)
            rules[state, action] = [
                (p, successor, next(rewards))
                for p, successor in zip((chance, 1 - chance), pair, strict=True)
            ]
    return from_rules(rules, terminal=[terminal], discount=discount, actions=actions)


def as_domain(tables):
    """A step that the planner must not use, being illegal or past the end, pays NaN."""
    chance, reward, spread, legal, terminal = map(jnp.asarray, tables[:5])
    num_actions = legal.shape[1]

    def step(key, state, action):
        first, second = jax.random.split(key)
        passed = jnp.cumsum(chance, axis=2)[state, action, :-1] <= jax.random.uniform(first)
        successor = passed.sum(dtype=jnp.int32)
        noise = spread[state, action] * jaxupo.Noise(second).normal(0)
        allowed = (action >= 0) & (action < num_actions) & legal[state, action] & ~terminal[state]
        paid = jnp.where(allowed, reward[state, action, successor] + noise, jnp.nan)
        return successor, paid, terminal[successor]

    return jaxupo.Domain(
        num_actions=num_actions,
        horizon=HORIZON,
        reset=lambda key: jnp.int32(0),
        step=step,
        legal_actions=lambda state: legal[state],
        discount=tables.discount,
    )


def exact_q(tables, steps, optimal):
    """The root's Q by dynamic programming, with optimal or uniformly random play afterwards."""
    value = np.zeros(STATES)
    for _ in range(steps):
        q = (tables.chance * (tables.reward + tables.discount * value)).sum(axis=2)
        choices = [q[state, tables.actions(state)] for state in range(STATES)]
        value = np.array([(c.max() if optimal else c.mean()) if len(c) else 0 for c in choices])
    return q[0]


def read_trajectory(tables, rewards):
    """The (action, successor, reward) steps behind the rewards of `random_tables`."""
    state, steps = 0, []
    for reward in np.trim_zeros(rewards, "b"):
        ((action, successor),) = np.argwhere(tables.reward[state] == reward).tolist()
        steps.append((action, successor, float(reward)))
        state = successor
    return steps
