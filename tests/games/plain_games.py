"""Small games as domains, and their exact values in plain Python."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxupo

LINES = [0o7, 0o70, 0o700, 0o111, 0o222, 0o444, 0o421, 0o124]


def tic_tac_toe():
    """A state is the mover's cells, the other's, and the player. The cells are bits."""

    def step(key, state, cell):
        own = state[0] | 1 << cell
        won = jnp.stack([own & line == line for line in LINES]).any()
        return (state[1], own, 1 - state[2]), won * (1 - 2 * state[2]), won

    return jaxupo.Domain(
        num_actions=9,
        horizon=9,
        reset=lambda key: (0, 0, 0),
        step=step,
        legal_actions=lambda state: (state[0] | state[1]) >> jnp.arange(9) & 1 == 0,
        player=lambda state: state[2],
    )


@functools.cache
def cell_values(own, other):
    """The mover's, with −2 for a cell that is taken."""

    def value(cell):
        if (own | other) & cell:
            return -2
        if any((own | cell) & line == line for line in LINES):
            return 1
        return 0 if own | other | cell == 0o777 else -max(cell_values(other, own | cell))

    return tuple(value(1 << at) for at in range(9))


def minimax():
    """A policy that draws among the best cells."""
    digits = np.array([sum(3**at for at in range(9) if x >> at & 1) for x in range(512)])
    table = np.zeros((3**9, 9), np.float32)
    for own in range(512):
        for other in (
            x for x in range(512) if not x & own and 0 <= x.bit_count() - own.bit_count() < 2
        ):
            table[digits[own] + 2 * digits[other]] = cell_values(own, other)

    def perfect(key, state):
        place = jnp.asarray(digits)[state[0]] + 2 * jnp.asarray(digits)[state[1]]
        return (jnp.asarray(table)[place] + jax.random.uniform(key, (9,)) / 2).argmax()

    return perfect


STATES, ACTIONS, STEPS, DISCOUNT = 8, 3, 4, 0.9


def drawn_tables(seed, faces):
    """Any player may move in any state, and every step pays a real number."""
    generator = np.random.default_rng(seed)
    successors = generator.integers(STATES, size=(STATES, ACTIONS, faces), dtype=np.int32)
    rewards = generator.uniform(-1, 1, successors.shape).astype(np.float32)
    rewards += 5 * (faces == 1)  # which may not sway a proof
    return successors, rewards, generator.integers(2, size=STATES, dtype=np.int32)


def from_tables(tables):
    successors, rewards, players = map(jnp.asarray, tables)

    def step(key, state, action):
        faces = successors.shape[-1]
        at = state, action, jax.random.randint(key, (), 0, faces) if faces > 1 else 0
        return successors[at], rewards[at], False

    return jaxupo.Domain(
        num_actions=ACTIONS,
        horizon=STEPS,
        discount=DISCOUNT,
        reset=lambda key: 0,
        step=step,
        player=lambda state: players[state],
    )


def expectiminimax(tables):
    """float[S, A], the mover's Q with all steps left."""
    (successors, rewards, players), values = tables, np.zeros(STATES)
    for _ in range(STEPS):
        q = (rewards + DISCOUNT * values[successors]).mean(axis=2)
        values = np.where(players, q.min(axis=1), q.max(axis=1))
    return q * (1 - 2 * players[:, None])
