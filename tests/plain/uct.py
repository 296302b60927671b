"""UCT with sampled successors, on dictionaries. It can search, or audit another's search."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from tests.plain.aupo import eliminated
from tests.plain.tables import STATES, Tables

ROOT = ()


@dataclasses.dataclass
class Uct:
    """A trajectory is a list of (action, successor, reward). A node is named by its path."""

    tables: Tables
    steps_left: int
    exploration: tuple = (2.0,)
    uniform_root: bool = False
    transpositions: bool = False
    elimination: float | None = None
    min_samples: int = 0
    lookahead: float = math.inf
    rollout_length: float = math.inf
    rollout_policy: Callable | None = None
    leaf_value: Callable | None = None

    def __post_init__(self):
        self.actions = [self.tables.actions(state) for state in range(STATES)]
        self.returns = {ROOT: {}}  # node -> action -> the returns seen from there
        self.limit = min(self.steps_left, self.lookahead)

    def q(self, node, action):
        seen = self.returns[node].get(action)
        return sum(seen) / len(seen) if seen else 0.0

    def visits(self, node, action):
        return len(self.returns[node].get(action, ()))

    def sigma(self):
        return std([self.q(node, action) for node, row in self.returns.items() for action in row])

    def child(self, node, depth, action, successor):
        return (depth + 1, successor) if self.transpositions else (*node, (action, successor))

    def tree_choices(self, node, state, depth, slack):
        legal = self.actions[state]
        if node == ROOT and self.uniform_root:
            dropped = eliminated(self.returns[ROOT], self.elimination, self.min_samples)
            visits = {a: self.visits(ROOT, a) for a in legal if a not in dropped}
            return [action for action in visits if visits[action] == min(visits.values())]
        visits = {action: self.visits(node, action) for action in legal}
        if 0 in visits.values():
            return [action for action in legal if visits[action] == 0]
        weight = self.exploration[min(depth, len(self.exploration) - 1)] * self.sigma()
        log_total = math.log(sum(visits.values()))
        scores = {a: self.q(node, a) + weight * math.sqrt(log_total / visits[a]) for a in legal}
        return [action for action in legal if scores[action] >= max(scores.values()) - slack]

    def rollout_choices(self, state):
        wanted = self.rollout_policy(state) if self.rollout_policy else None
        return [wanted] if wanted in self.actions[state] else self.actions[state]

    def iterate(self, take, slack=0.0):
        """One iteration, where `take(node, state, choices)` gives each step. Gives the return."""
        node, state, path, rewards = ROOT, 0, [], []
        while node in self.returns and self.goes_on(state, len(path)):
            choices = self.tree_choices(node, state, len(path), slack)
            action, state, reward = take(node, state, choices)
            path.append((node, action))
            rewards.append(reward)
            node = self.child(node, len(path) - 1, action, state)
        if self.goes_on(state, len(path)):
            self.returns[node] = {}
        while self.goes_on(state, len(rewards)) and len(rewards) - len(path) < self.rollout_length:
            _, state, reward = take(None, state, self.rollout_choices(state))
            rewards.append(reward)
        return self.back_up(path, rewards, self.value_beyond(state, len(rewards)))

    def goes_on(self, state, depth):
        return depth < self.limit and bool(self.actions[state])

    def value_beyond(self, state, depth):
        if self.leaf_value and depth < self.steps_left and self.actions[state]:
            return self.leaf_value(state, self.steps_left - depth)
        return 0.0

    def back_up(self, path, rewards, value):
        for depth in reversed(range(len(rewards))):
            value = rewards[depth] + float(self.tables.discount) * value
            if depth < len(path):
                node, action = path[depth]
                self.returns[node].setdefault(action, []).append(value)
        return value

    def search(self, iterations, rng):
        chance, reward = self.tables.chance.tolist(), self.tables.reward.tolist()

        def take(node, state, choices):
            action = rng.choice(choices)
            successor = self.draw(node, action, chance[state][action], rng)
            return action, successor, reward[state][action][successor]

        for _ in range(iterations):
            self.iterate(take)
        return self

    def draw(self, node, action, chances, rng):
        return rng.choices(range(STATES), chances)[0]

    def audit(self, trajectory, slack):
        """Repeat another search's iteration, and fail at any step that the rules forbid."""
        steps = list(trajectory)

        def take(node, state, choices):
            assert steps, f"{trajectory} stops too soon"
            assert steps[0][0] in choices, f"{trajectory} should take one of {choices} at {node}"
            return steps.pop(0)

        value = self.iterate(take, slack)
        assert not steps, f"{trajectory} goes on too long"
        return value

    def arrays(self):
        """Visits and Q as [nodes, A], in the order in which the nodes were added."""
        actions = range(self.tables.legal.shape[1])
        return [
            np.array([[read(node, action) for action in actions] for node in self.returns])
            for read in (self.visits, self.q)
        ]


def std(values):
    mean = sum(values) / len(values)
    return math.sqrt(sum((value - mean) ** 2 for value in values) / len(values))


class RootOnlySigma(Uct):
    """Wrong on purpose, like the next: a comparison must be tight enough to tell."""

    def sigma(self):
        return std([self.q(ROOT, action) for action in self.returns[ROOT]])


class FrozenOutcome(Uct):
    def draw(self, node, action, chances, rng):
        outcome = super().draw(node, action, chances, rng)
        frozen = vars(self).setdefault("frozen", {})
        return outcome if node is None else frozen.setdefault((node, action), outcome)
