"""What must hold of `mpc` in a box, on seeded linear plants that Riccati's recursion solves."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo

pytestmark = pytest.mark.thorough

STEPS, SEEDS, START = 60, range(6), np.float32(1)


class Plant(NamedTuple):
    """x' = growth x + u / unit + noise. A step costs `rent` and the squares of x' and u / unit."""

    growth: float = 1.0
    noise: float = 0.0
    unit: float = 1.0
    width: float = 3.0
    rent: float = 0.0
    discount: float = 1.0
    wall: float = np.inf  # past which no action is legal

    def step(self, key, x, u):
        x = self.growth * x + u / self.unit + self.noise * jax.random.normal(key)
        return x, -self.rent - x**2 - (u / self.unit) ** 2, False

    def solved(self):
        """The optimal return from x = 1, and the first step's gain."""
        square = level = 0.0
        for _ in range(STEPS):
            weight = 1 + self.discount * square
            level = self.rent + weight * self.noise**2 + self.discount * level
            square = self.growth**2 * weight / (1 + weight)
        return -square - level, square / self.growth


@functools.cache
def compiled(has_rule=False, iterations=4000):
    def one(key, plant, x, steps, memory):
        high = lambda x: jnp.where(x > plant.wall, -2 * plant.width, plant.width)  # noqa: E731
        domain = jaxupo.Domain(
            action_space=jaxupo.Box(-plant.width, high, ()),
            horizon=STEPS,
            reset=lambda key: START,
            step=plant.step,
            discount=plant.discount,
        )
        rule = (lambda key, x, gain: -gain * x) if has_rule else None
        plan = jaxupo.planner(domain, iterations, agent="mpc", rollout_policy=rule)
        if memory is None:
            return plan.empty_memory(x, plant.solved()[1])
        return plan(key, x, steps, plant.solved()[1], memory)

    return jax.jit(one)


def play(plant, seed, steps=STEPS, **options):
    """The discounted return of so many steps, and their decisions."""
    plant, decide = jax.tree.map(np.float32, plant), compiled(**options)
    memory, x, total, decisions = decide(None, plant, START, None, None), START, 0, []
    for time, (own, world) in enumerate(jax.random.split(jax.random.key(seed), (steps, 2))):
        decisions.append(decide(own, plant, x, np.int32(STEPS - time), memory))
        x, reward, _ = plant.step(world, x, decisions[-1].action)
        memory, total = decisions[-1].memory, total + plant.discount**time * reward
    return total, decisions


def by_the_best_rule(plant, seed):
    x, total, gain = START, 0, plant.solved()[1]
    for _, world in jax.random.split(jax.random.key(seed), (STEPS, 2)):
        x, reward, _ = plant.step(world, x, -gain * x)
        total += reward
    return total


@pytest.mark.parametrize("seed", SEEDS)
def test_the_value_covers_the_steps_left_and_the_sequence_earns_it(seed):
    random = np.random.default_rng(seed)
    discount = [1, 0.9, 0.1][seed % 3]
    plant = Plant(random.uniform(0.5, 1), rent=random.uniform(1, 100), discount=discount)
    decision, x, earned = play(plant, seed, 1)[1][0], START, 0
    for time, action in enumerate(decision.sequence):
        x, reward, _ = plant.step(jax.random.key(0), x, action)
        earned += discount**time * reward
    assert float(decision.q_values[decision.choice]) == pytest.approx(float(earned), 1e-4)
    assert float(decision.value) == pytest.approx(plant.solved()[0], 0.02)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_unstable_plant_is_held(seed):
    plant = Plant(np.random.default_rng(seed).uniform(1.05, 1.6), noise=0.1)
    assert play(plant, seed)[0] > 1.5 * by_the_best_rule(plant, seed)
    plant = Plant(1.2, noise=0.1, width=np.inf)
    assert play(plant, seed)[0] > 1.5 * by_the_best_rule(plant, seed)


def test_the_first_action_on_an_unstable_plant_is_never_wild_in_an_open_range():
    plant = Plant(1.3, noise=0.1, width=np.inf)
    firsts = [play(plant, seed, 1)[1][0].action for seed in range(100)]
    np.testing.assert_allclose(firsts, -plant.solved()[1], atol=1)


@pytest.mark.parametrize("width", [3, 1e3, 1e9, np.inf])
@pytest.mark.parametrize("unit", [0.01, 1])
def test_a_range_of_any_width_works(width, unit):
    plant = Plant(unit=unit, width=width)
    assert play(plant, 0)[0] > 1.25 * plant.solved()[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_dead_end_is_no_escape_from_costs(seed):
    random = np.random.default_rng(seed)
    plant = Plant(rent=random.uniform(10, 1000), wall=random.uniform(1.1, 3))
    assert all(decision.legal for decision in play(plant, seed, 10)[1])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_small_budget_loses_little_to_the_best_rule_when_it_is_given_it(seed):
    plant = Plant(np.random.default_rng(seed).uniform(0.8, 1.6), noise=0.5, width=10)
    total, decisions = play(plant, seed, has_rule=True, iterations=100)
    assert total > 1.03 * by_the_best_rule(plant, seed)
    assert abs(decisions[0].iterations - 100) <= 32
