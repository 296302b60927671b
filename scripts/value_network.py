"""Train a value network on the planner's own SysAdmin episodes, and plan with it.

    python -m scripts.value_network

The network then meets rollouts twice, on fresh episodes: at equal iterations, and with its
iterations scaled to take the same time. Times leave out compiling.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxupo

# Shapes: E episodes, H steps, F features, B examples.
MACHINES = 10
HIDDEN = 16
BATCH = 256
DOMAIN = jaxupo.make("sysadmin", machines=MACHINES)

Params = dict[str, jax.Array]


def features(running: jaxupo.BitSet, steps_left: jax.Array) -> jax.Array:
    """float[F]: which machines run, then the share of the episode that is left."""
    flags = [running[machine] for machine in range(MACHINES)]
    return jnp.array([*flags, steps_left / DOMAIN.horizon], jnp.float32)


def initial_params(key: jax.Array) -> Params:
    first, second = jax.random.split(key)
    return {
        "hidden": jax.random.normal(first, (MACHINES + 1, HIDDEN)) / np.sqrt(MACHINES + 1),
        "bias": jnp.zeros(HIDDEN),
        "output": 0.1 * jax.random.normal(second, (HIDDEN,)),
    }


def network(params: Params, inputs: jax.Array) -> jax.Array:
    """The return to come. The layers give a reward for each step left, which is near 1 in scale."""
    hidden = jax.nn.relu(inputs @ params["hidden"] + params["bias"])
    return hidden @ params["output"] * MACHINES * inputs[-1] * DOMAIN.horizon


def leaf_value(running: jaxupo.BitSet, steps_left: jax.Array, params: Params) -> jax.Array:
    return network(params, features(running, steps_left))


class Episodes(NamedTuple):
    """`inputs` is float[E, H, F] and `rewards` float[E, H]."""

    inputs: np.ndarray
    rewards: np.ndarray
    seconds: float


def episode(plan: Any, key: jax.Array, params: Params | None) -> tuple[jax.Array, jax.Array]:
    """One episode's features [H, F] and rewards [H]."""

    def one_step(state: Any, steps_left: jax.Array) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        plan_key, step_key = jax.random.split(jax.random.fold_in(key, steps_left))
        action = plan(plan_key, state, steps_left, params).action
        successor, reward, _ = DOMAIN.step(step_key, state, action)
        return successor, (features(state, steps_left), reward)

    return jax.lax.scan(one_step, DOMAIN.reset(key), jnp.arange(DOMAIN.horizon, 0, -1))[1]


def player(iterations: int, episodes: int, params: Params | None) -> Callable[..., Episodes]:
    """Compiles `play(key)`, which plans with the network if there are `params`."""
    guide = None if params is None else leaf_value
    plan = jaxupo.planner(DOMAIN, iterations, agent="mcts", leaf_value=guide)
    batch = jax.vmap(functools.partial(episode, plan), (0, None))
    compiled = jax.jit(batch).lower(jax.random.split(jax.random.key(0), episodes), params).compile()

    def play(key: jax.Array) -> Episodes:
        keys, began = jax.random.split(key, episodes), time.perf_counter()
        inputs, rewards = jax.device_get(compiled(keys, params))
        return Episodes(inputs, rewards, time.perf_counter() - began)

    return play


@functools.partial(jax.jit, static_argnames="updates")
def train(key: jax.Array, inputs: jax.Array, rewards: jax.Array, updates: int) -> Params:
    """Fit the network to the return that followed each state."""
    targets = jax.lax.cumsum(rewards, axis=1, reverse=True).reshape(-1)
    inputs = inputs.reshape(len(targets), -1)
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, updates))

    def loss(params: Params, rows: jax.Array) -> jax.Array:
        values = jax.vmap(network, (None, 0))(params, inputs[rows])
        return optax.squared_error(values, targets[rows]).mean()

    def update(carry: tuple[Any, Any], rows: jax.Array) -> tuple[tuple[Any, Any], None]:
        params, state = carry
        change, state = optimiser.update(jax.grad(loss)(params, rows), state)
        return (optax.apply_updates(params, change), state), None

    start_key, batch_key = jax.random.split(key)
    params = initial_params(start_key)
    batches = jax.random.randint(batch_key, (updates, BATCH), 0, len(targets))
    return jax.lax.scan(update, (params, optimiser.init(params)), batches)[0][0]


def summary(returns: np.ndarray, played: Episodes) -> jaxupo.Evaluation:
    lengths = np.full(len(returns), DOMAIN.horizon)
    return jaxupo.Evaluation(returns.astype(np.float64), lengths, 0.0, played.seconds)


def report(leaves: str, iterations: int, played: Episodes) -> None:
    result = summary(played.rewards.sum(axis=1), played)
    mean = f"{result.mean_return:.1f} ± {result.ci99:.1f}"
    click.echo(f"| {leaves} | {iterations:,} | {played.seconds:.2f} | {mean} |")


def verdict(learned: Episodes, rollouts: Episodes) -> str:
    """Both met the same luck in each episode, so their returns are compared in pairs."""
    gain = summary((learned.rewards - rollouts.rewards).sum(axis=1), learned)
    if abs(gain.mean_return) <= gain.ci99:
        winner = "Neither wins"
    else:
        winner = "The network wins" if gain.mean_return > 0 else "Rollouts win"
    return (
        f"{winner}: the network's return differs by {gain.mean_return:+.1f} ± {gain.ci99:.1f}, "
        f"in {learned.seconds / rollouts.seconds:.2f} times the time."
    )


@click.command(help=__doc__)
@click.option("--iterations", type=click.IntRange(min=1), default=100, show_default=True)
@click.option("--episodes", type=click.IntRange(min=2), default=512, show_default=True)
@click.option("--updates", type=click.IntRange(min=1), default=5000, show_default=True)
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, show_default=True)
def main(iterations: int, episodes: int, updates: int, seed: int) -> None:
    data_key, train_key, test_key = jax.random.split(jax.random.key(seed), 3)
    with_rollouts = player(iterations, episodes, None)
    data = with_rollouts(data_key)
    params = jax.block_until_ready(train(train_key, data.inputs, data.rewards, updates))

    click.echo("| Leaves | Iterations | Seconds | Return, 99% interval |\n|---|---:|---:|---:|")
    rollouts = with_rollouts(test_key)
    report("rollouts", iterations, rollouts)
    learned = player(iterations, episodes, params)(test_key)
    report("network", iterations, learned)
    scaled = max(round(iterations * rollouts.seconds / learned.seconds), 1)
    if scaled != iterations:
        learned = player(scaled, episodes, params)(test_key)
    report("network, scaled to equal time", scaled, learned)
    click.echo(f"\n{verdict(learned, rollouts)}")


if __name__ == "__main__":
    main()
