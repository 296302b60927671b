"""Tiny problems, and their optimum by dynamic programming in plain Python."""

import dataclasses
import functools
import itertools
import statistics

STATES, ACTIONS, LONGEST = 8, 8, 300
END = None  # as a successor: the step returns `done`


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Play starts in state 0. A state without a rule has no legal action.

    Attributes:
        rules: For each legal (state, action), one or two equally likely (successor, reward).
        noise: The standard deviation of normal noise on rewards, independent between actions.
    """

    rules: dict
    steps: int
    discount: float = 1.0
    noise: float = 0.0

    def actions(self, state):
        return [action for origin, action in self.rules if origin == state]

    @functools.cached_property
    def values(self):
        """The optimal value, by steps left and state."""
        values = [[0.0] * STATES]
        for _ in range(self.steps):
            rows = (self._q(state, values[-1]).values() for state in range(STATES))
            values.append([max(row, default=0.0) for row in rows])
        return values

    def _q(self, state, later):
        def mean(outcomes):
            returns = [r + (0 if s is END else self.discount * later[s]) for s, r in outcomes]
            return sum(returns) / len(returns)

        return {action: mean(self.rules[state, action]) for action in self.actions(state)}

    def q(self, state=0):
        return self._q(state, self.values[self.steps - 1])

    def best(self, state=0):
        q = self.q(state)
        (action,) = [action for action in q if q[action] == max(q.values())]
        return action

    def best_open_loop(self, state=0):
        """The first action of the best fixed sequence. An illegal entry is a random action."""
        if all(len(outcomes) == 1 for outcomes in self.rules.values()):
            return self.best(state)

        def value(state, sequence):
            if state is END or not sequence or not self.actions(state):
                return 0
            actions = [sequence[0]] if sequence[0] in self.actions(state) else self.actions(state)
            return statistics.mean(
                statistics.mean(r + self.discount * value(s, sequence[1:]) for s, r in outcomes)
                for outcomes in (self.rules[state, action] for action in actions)
            )

        sequences = itertools.product(self.actions(state), *[range(ACTIONS)] * (self.steps - 1))
        return max(sequences, key=functools.partial(value, state))[0]

    @property
    def is_settled_at_the_root(self):
        """Whether an action's every trajectory has the same return, which is then its Q."""
        is_random = self.noise or any(len(outcomes) > 1 for outcomes in self.rules.values())
        return not is_random and all(len(self.actions(s)) <= 1 for s in range(1, STATES))

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def with_rewards(self, scale=1.0, shift=0.0, only_into=range(STATES)):
        """The shift is on the steps that lead to these states."""
        rules = {
            pair: [(to, scale * reward + shift * (to in only_into)) for to, reward in outcomes]
            for pair, outcomes in self.rules.items()
        }
        return self.but(rules=rules, noise=scale * self.noise)


def annuity(price, steps, discount=1.0):
    """Action 1 buys an income of 1 in each later step."""
    rules = {(0, 0): [(END, 0)], (0, 1): [(1, -price)], (1, 2): [(1, 1)]}
    return Problem(rules, steps, discount)


def machine(price, steps):
    """The same, but random play wrecks the purchase half of the time, and so declines it."""
    rules = {(0, 0): [(END, 0)], (0, 1): [(1, -price)], (1, 0): [(END, 0)], (1, 1): [(2, 0)]}
    return Problem(rules | {(2, 2): [(2, 1)]}, steps)


def later_offer(price, steps):
    """The purchase is the second choice, and the first is right only if that one is."""
    rules = {(0, 0): [(END, 0.7 * (steps - 2 - price))], (0, 1): [(1, 0)]}
    return Problem(rules | {(1, 0): [(END, 0)], (1, 1): [(2, -price)], (2, 2): [(2, 1)]}, steps)


def coin(miss=0.0, wait=0):
    """Action 0 earns 1. Action 1 shows a coin, and naming it earns 1.5. No fixed sequence can.

    All episodes are equally long. The choice comes after `wait` steps, 0 or 1, in state `wait`.
    They end in state 5.
    """
    rules = {(0, 0): [(1, 0)], (0, 1): [(1, 0)]} if wait else {}
    rules |= {(wait, 0): [(4, 1)], (wait, 1): [(2, 0), (3, 0)], (4, 0): [(5, 0)]}
    rules |= {(2 + side, a): [(5, 1.5 if a == side else miss)] for side in (0, 1) for a in (0, 1)}
    return Problem(rules, 2 + wait)


def walk(length):
    """Stopping earns 0.5 or a little more. Each step on costs 0.1, and the last wins 10."""
    rules = {(place, 0): [(END, 0.5 + 0.3 * place)] for place in range(length)}
    rules |= {(place, 1): [(place + 1, -0.1)] for place in range(length - 1)}
    return Problem(rules | {(length - 1, 1): [(END, 10)]}, 5)


def corridor(length, prize, discount=1.0):
    """Action 0 earns 1 at once, and action 1 the prize in step `length`."""
    rules = {(place, 1): [(place + 1, 0)] for place in range(length - 1)}
    return Problem(rules | {(0, 0): [(END, 1)], (length - 1, 1): [(END, prize)]}, 5, discount)


def hazard(reward, step):
    """In this step, the worse of two actions gives the reward. Good play would avoid it."""
    rules = {(place, action): [(place + 1, 1 - action)] for place in range(4) for action in (0, 1)}
    return Problem(rules | {(step - 1, 1): [(step, reward)]}, 4)


def bandit(gap):
    return Problem({(0, arm): [(END, gap * (arm == 5))] for arm in range(ACTIONS)}, 1, noise=1.0)


SHORT = {
    "one step": annuity(-0.5, 1),
    "one step, before the income": annuity(0.5, 1),
    "one step with noise": annuity(-1, 1).but(noise=0.5),
    "discount 0.5": corridor(3, 3, discount=0.5),
    "discount 0.9": corridor(3, 3, discount=0.9),
    "discount 0": corridor(2, 100, discount=0),
    "a coin to name": coin(),
    "a walk with early ends": walk(3),
    # Only high numbers are legal, every return is negative, and state 1 has no legal action.
    "a dead end": Problem({(0, 6): [(2, -0.5)], (0, 7): [(1, -1)], (2, 3): [(2, -0.5)]}, 5),
}
LONG = {
    "65 steps, the last pays": annuity(63.5, 65),
    "65 steps, one too few": annuity(64.5, 65),
    "65 steps with a discount": annuity(10, 65, discount=0.9),
    "65 steps, a machine": machine(40, 65),
    "300 steps, the last pays": annuity(298.5, 300),
    "300 steps, a machine": machine(200, 300),
    "300 steps, a later offer": later_offer(100, 300),
}
