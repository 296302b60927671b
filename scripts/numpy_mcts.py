"""AUPO as the last step of somebody else's search.

    python -m scripts.numpy_mcts

The search here is an ordinary UCT in NumPy, on a simulator that knows nothing of JAX. It only has
to keep each trajectory's first action, first few rewards and return. `decide` does the rest.
"""

import dataclasses

import click
import jax
import numpy as np

import jaxupo

HORIZON = 20
DEPTH = 3
EXPLORATION = 4.0
NUM_ACTIONS = 12  # the first half call one of six equal mechanics, and the others wait


def step(rng: np.random.Generator, running: bool, action: int) -> tuple[bool, float]:
    """A machine pays 1 while it runs. Once it is down, calling a mechanic is the best action."""
    if action < NUM_ACTIONS // 2:
        return rng.random() < 0.9, running - 0.3
    return rng.random() < (0.6 if running else 0.1), float(running)


@dataclasses.dataclass
class Node:
    """`visits` and `totals` are float[A], and `children` is keyed by (action, successor)."""

    visits: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(NUM_ACTIONS))
    totals: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(NUM_ACTIONS))
    children: dict[tuple[int, bool], "Node"] = dataclasses.field(default_factory=dict)

    def select(self, rng: np.random.Generator) -> int:
        if not self.visits.all():
            return int(rng.choice(np.flatnonzero(self.visits == 0)))
        bonus = EXPLORATION * np.sqrt(np.log(self.visits.sum()) / self.visits)
        return int(np.argmax(self.totals / self.visits + bonus))


def simulate(
    rng: np.random.Generator, node: Node, running: bool, steps_left: int
) -> tuple[int, list[float]]:
    """One iteration from `node`: its first action, and every reward to the episode's end."""
    action = node.select(rng)
    running, reward = step(rng, running, action)
    if steps_left > 1 and (action, running) in node.children:
        _, later = simulate(rng, node.children[action, running], running, steps_left - 1)
    else:
        node.children[action, running] = Node()
        later = roll_out(rng, running, steps_left - 1)
    node.visits[action] += 1
    node.totals[action] += reward + sum(later)
    return action, [reward, *later]


def roll_out(rng: np.random.Generator, running: bool, steps: int) -> list[float]:
    rewards = []
    for action in rng.integers(NUM_ACTIONS, size=steps).tolist():
        running, reward = step(rng, running, action)
        rewards.append(reward)
    return rewards


def search(rng: np.random.Generator, running: bool, iterations: int) -> list[np.ndarray]:
    """The trajectories' first actions int[N], first rewards float[N, D] and returns float[N]."""
    root = Node()
    trajectories = [simulate(rng, root, running, HORIZON) for _ in range(iterations)]
    actions, rewards = map(np.array, zip(*trajectories, strict=True))
    return [actions, rewards[:, :DEPTH], rewards.sum(axis=1)]


@jax.jit
def decide(
    key: jax.Array, actions: np.ndarray, rewards: np.ndarray, returns: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """The greedy action and AUPO's, from the same trajectories."""
    statistics = jaxupo.root_statistics(actions, rewards, returns, NUM_ACTIONS)
    return jaxupo.greedy(key, statistics).action, jaxupo.aupo(key, statistics).action


@click.command(help=__doc__)
@click.option("--searches", type=click.IntRange(min=1), default=500, show_default=True)
@click.option("--iterations", type=click.IntRange(min=1), default=48, show_default=True)
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, show_default=True)
def main(searches: int, iterations: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    keys = jax.random.split(jax.random.key(seed), searches)
    chosen = np.array([decide(key, *search(rng, False, iterations)) for key in keys])
    click.echo(f"Best action found, in {searches:,} searches of {iterations:,} iterations:")
    for rule, actions in zip(("greedy", "aupo"), chosen.T, strict=True):
        click.echo(f"  {rule:6}  {np.mean(actions < NUM_ACTIONS // 2):.1%}")


if __name__ == "__main__":
    main()
