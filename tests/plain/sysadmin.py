"""The paper's SysAdmin star, exactly. Bit i of a state's number says that machine i runs."""

import functools

import numpy as np

MACHINES, IDLE, ALL_RUNNING = 10, 10, 2**10 - 1
RUNNING = (np.arange(2**MACHINES)[:, None] >> np.arange(MACHINES)) & 1
REWARD = RUNNING.sum(axis=1) - 0.75 * (np.arange(MACHINES + 1) != IDLE)[:, None]  # [A, S]


@functools.cache
def transitions():
    """[A, S, S]"""
    support = np.repeat((1 + RUNNING[:, :1]) / 2, MACHINES, axis=1)
    support[:, 0] = (1 + RUNNING[:, 1:].sum(axis=1)) / MACHINES
    stays_up = np.where(RUNNING, 0.45 + 0.5 * support, 0.05)
    matrices = []
    for action in range(MACHINES + 1):
        matrix = np.ones((len(RUNNING), 1))
        for machine in range(MACHINES):
            up = 1.0 if machine == action else stays_up[:, machine, None]
            matrix = np.hstack([matrix * (1 - up), matrix * up])
        matrices.append(matrix)
    return np.array(matrices)


@functools.cache
def q_values(optimal, horizon=50):
    """[steps left − 1, A, S], with optimal or uniformly random play after the first action."""
    value, by_steps = np.zeros(len(RUNNING)), []
    for _ in range(horizon):
        by_steps.append(REWARD + transitions() @ value)
        value = by_steps[-1].max(axis=0) if optimal else by_steps[-1].mean(axis=0)
    return np.array(by_steps)


def reward_moments(state, action, depth):
    """The mean and standard deviation of the reward at a depth, with random later actions."""
    if depth == 1:
        return REWARD[action, state], 0.0
    chances = transitions()[action, state]
    for _ in range(depth - 2):
        chances = (chances @ transitions()).mean(axis=0)
    mean = (REWARD @ chances).mean()
    return mean, np.sqrt(((REWARD - mean) ** 2 @ chances).mean())
