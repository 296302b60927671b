"""Twelve textbook problems that are small enough to solve exactly.

A state is a few whole numbers, and each step has one shock from a finite list. So the same rule
gives a `step` to plan with and the tables for backward induction.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxupo

Rule = Callable[[Any, jax.Array, jax.Array], tuple[Any, Any, Any]]


@dataclasses.dataclass(frozen=True)
class Problem:
    """A finite-horizon decision process.

    Attributes:
        rule: `(state, action, shock) -> (numbers, reward, done)`. The numbers are then clipped.
        sizes: Each of a state's numbers runs from 0 to below its size.
        chances: Of each shock.
    """

    rule: Rule
    sizes: tuple[int, ...]
    start: tuple[int, ...]
    actions: int
    chances: Any
    horizon: int = 40
    discount: float = 1.0

    def move(self, state: jax.Array, action: jax.Array, shock: jax.Array) -> tuple[Any, ...]:
        numbers, reward, done = self.rule(state, action, shock)
        successor = jnp.clip(jnp.array(numbers, jnp.int32), 0, np.array(self.sizes, np.int32) - 1)
        return successor, jnp.float32(reward), jnp.bool_(done)

    def domain(self) -> jaxupo.Domain:
        edges = np.cumsum(self.chances)[:-1].astype(np.float32)

        def step(key: jax.Array, state: jax.Array, action: jax.Array) -> tuple[Any, ...]:
            return self.move(state, action, (jax.random.uniform(key) >= edges).sum())

        return jaxupo.Domain(
            num_actions=self.actions,
            horizon=self.horizon,
            discount=self.discount,
            reset=lambda key: jnp.array(self.start, jnp.int32),
            step=step,
        )

    def number(self, state: Any) -> jax.Array:
        return jnp.ravel_multi_index(tuple(state), self.sizes, mode="clip")

    @functools.cached_property
    def tables(self) -> tuple[np.ndarray, ...]:
        """By state, action and shock: the successor's number, the reward, and whether it ends."""
        states = np.indices(self.sizes).reshape(len(self.sizes), -1).T

        def outcome(*arguments: jax.Array) -> tuple[Any, ...]:
            successor, reward, done = self.move(*arguments)
            return self.number(successor), reward, done

        every = jnp.vectorize(outcome, signature="(n),(),()->(),(),()")
        grid = states[:, None, None], np.arange(self.actions)[:, None], np.arange(len(self.chances))
        return tuple(map(np.asarray, jax.jit(every)(*grid)))

    def q(self, policy: Callable[..., np.ndarray] = np.max) -> np.ndarray:
        """float64[H + 1, S, A] by steps left: of the best play, or by `np.mean` of random play."""
        successors, rewards, ends = self.tables
        q = np.zeros((self.horizon + 1, *rewards.shape[:2]))
        for left in range(1, self.horizon + 1):
            later = np.where(ends, 0, policy(q[left - 1], axis=1)[successors])
            q[left] = (rewards + self.discount * later) @ np.asarray(self.chances)
        return q


def _cut(distribution: Any, count: int) -> np.ndarray:
    """The chances of 0 to `count` − 1, of which the last takes the whole tail."""
    return np.diff(distribution.cdf(np.arange(-1, count - 1)), append=1)


def _even(count: int) -> np.ndarray:
    return np.full(count, 1 / count)


_STEPS = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
_HOLES = np.array([[x == "O" for x in row] for row in ("......", "..O..O", "O.....", "...O..") * 2])


def _lost_sales(state: Any, order: jax.Array, demand: jax.Array) -> Any:
    left = jnp.maximum(state[0] - demand, 0)
    return (left + state[1], order), -(left + 9 * jnp.maximum(demand - state[0], 0)), False


def _engine(state: Any, replaces: jax.Array, miles: jax.Array) -> Any:
    wear = state[0] * (1 - replaces)
    return (wear + miles,), -(25 * replaces + 0.02 * wear**2), False


def _admission(state: Any, admits: jax.Array, event: jax.Array) -> Any:
    """The action's bits admit the rich and the poor customer. Event 2 is a service."""
    enters = (event < 2) & (admits >> event & 1 == 1)
    pay = enters * jnp.where(event == 0, 9, 3)
    return (state[0] + enters - (event == 2),), pay - 0.4 * state[0], False


def _lake(state: Any, heading: jax.Array, slip: jax.Array) -> Any:
    place = jnp.clip(state + jnp.asarray(_STEPS)[(heading + slip - 1) % 4], 0, 5)
    arrives = (place == 5).all()
    return place, arrives, arrives | jnp.asarray(_HOLES)[place[0], place[1]]


def _pricing(state: Any, level: jax.Array, buyer: jax.Array) -> Any:
    """A buyer takes one unit, or two if the price is at most half of its worth."""
    sold = jnp.minimum((level < buyer) * 1 + (2 * level < buyer), state[0])
    return (state[0] - sold,), sold * level, state[0] == sold


def _battery(state: Any, action: jax.Array, drift: jax.Array) -> Any:
    charge = jnp.clip(state[0] + action - 5, 0, 12)
    bought = charge - state[0]
    price = state[1] + drift - 2 + (state[1] < 3) - (state[1] > 6)
    return (charge, price), -bought * (state[1] + 1) - 0.15 * bought**2, False


def _set_up_costs(state: Any, order: jax.Array, demand: jax.Array) -> Any:
    """Orders come in twos, and a stock under 15 is a backlog."""
    level = state[0] + 2 * order - demand - 15
    return (level + 15,), -(20 * (order > 0) + jnp.where(level > 0, level, -6 * level)), False


def _put_option(state: Any, exercises: jax.Array, rises: jax.Array) -> Any:
    pay = jnp.maximum(100 - 100 * 1.03 ** (state[0] - 30.0), 0)
    return (state[0] + 2 * rises - 1,), exercises * pay, exercises == 1


def _tandem(state: Any, served: jax.Array, event: jax.Array) -> Any:
    """One server for two queues in a row. It idles, or works at one of them."""
    first = (served == 1) & (state[0] > 0) & (event >= 2)
    second = (served == 2) & (state[1] > 0) & (event >= 1)
    numbers = state[0] + (event == 0) - first, state[1] + first - second
    return numbers, -(state[0] + 3 * state[1] + 0.5 * (served > 0)), False


def _river(state: Any, upstream: jax.Array, current: jax.Array) -> Any:
    pay = jnp.where(upstream == 1, 1.0 * (state[0] == 5), 0.05 * (state[0] == 0))
    return (state[0] + jnp.where(upstream == 1, current - 1, -1),), pay, False


def _cliff(state: Any, heading: jax.Array, gust: jax.Array) -> Any:
    moved = state + jnp.asarray(_STEPS)[heading] - jnp.array([gust, 0])
    row, column = jnp.clip(moved, 0, np.array([3, 9]))
    falls = (row == 0) & (column > 0) & (column < 9)
    return (row, column * ~falls), -1 - 50 * falls, (row == 0) & (column == 9)


def _fishery(state: Any, effort: jax.Array, year: jax.Array) -> Any:
    catch = state[0] * effort // 6
    left = state[0] - catch
    return (jnp.round(left + 0.3 * year * left * (1 - left / 100)),), catch - 0.5 * effort, False


# Constants may be tuned on the first six. The others are only reported on.
TUNED_ON = {
    "lost sales": Problem(_lost_sales, (30, 11), (7, 4), 11, _cut(stats.poisson(4), 14)),
    "engine replacement": Problem(_engine, (50,), (0,), 2, [0.2, 0.4, 0.3, 0.1]),
    "queue admission": Problem(_admission, (25,), (0,), 4, [0.25, 0.35, 0.4]),
    "slippery lake": Problem(_lake, (6, 6), (0, 0), 4, [0.15, 0.7, 0.15]),
    "pricing": Problem(_pricing, (21,), (20,), 11, _even(11)),
    "battery": Problem(_battery, (13, 10), (0, 5), 11, [0.1, 0.2, 0.4, 0.2, 0.1]),
}
HELD_OUT = {
    "set-up costs": Problem(_set_up_costs, (60,), (15,), 13, _cut(stats.poisson(5), 16), 52),
    "put option": Problem(_put_option, (61,), (28,), 2, [0.48, 0.52], 25, 0.99),
    "tandem queues": Problem(_tandem, (15, 15), (5, 1), 3, [0.25, 0.25, 0.5], 60),
    "river": Problem(_river, (6,), (0,), 2, [0.05, 0.55, 0.4], 30),
    "windy cliff": Problem(_cliff, (4, 10), (0, 0), 4, [0.9, 0.1], 50),
    "fishery": Problem(_fishery, (101,), (30,), 6, [0.25, 0.5, 0.25], 30, 0.95),
}
PROBLEMS = TUNED_ON | HELD_OUT
