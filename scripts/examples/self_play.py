"""Train a policy and a value from nothing, on the planner's own play, and plot the return.

    python scripts/examples/self_play.py sysadmin --seconds 60 --plot return.png

The network guides a search of 16 iterations. It learns the search's action weights, and a mix of
the rewards that followed and the search's values. Times leave out compiling.
"""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxupo

# Shapes: E episodes side by side, T steps in a round, F features, A actions.
EPISODES, STEPS, BATCH = 256, 32, 256
ITERATIONS, HIDDEN = 16, 64
LEARNING_RATE, LAMBDA = 2e-3, 0.7
SPANS = np.array([2, 8, 32, 128], np.float32)  # steps. The value is a reward rate for each.

# (key, states[E], steps_left[E], params) -> actions[E], action weights[E, A], values[E]
Search = Callable[..., tuple[jax.Array, jax.Array, jax.Array]]


def raw_features(state: Any) -> jax.Array:
    """Any state as float[F]: unsigned words as bits, and other integers one-hot as well."""
    parts = []
    for leaf in jax.tree.leaves(state):
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            continue
        leaf = leaf.reshape(-1, 1)
        if jnp.issubdtype(leaf.dtype, jnp.unsignedinteger):
            leaf = leaf.astype(jnp.uint32) >> jnp.arange(32, dtype=jnp.uint32)[None] & 1
        elif jnp.issubdtype(leaf.dtype, jnp.integer):
            leaf = jnp.hstack([leaf, leaf == jnp.arange(16)[None]])
        parts.append(leaf.ravel().astype(jnp.float32))
    return jnp.concatenate(parts)


class Network:
    """One MLP for the prior and the value. Random play sets the scales of its inputs and value."""

    def __init__(self, domain: jaxupo.Domain, key: jax.Array) -> None:
        self.domain, plan = domain, jaxupo.planner(domain, agent="random")
        rounds = jax.jit(functools.partial(play, domain, batched(plan), steps=4 * STEPS))
        _, seen = jax.device_get(rounds(key, new_episodes(domain, key), None))
        features = seen.features.reshape(-1, seen.features.shape[-1])
        # Bits that never changed are mostly the padding of words.
        self.used = np.flatnonzero(features.std(axis=0) > 0)
        self.mean, self.range = features.mean(axis=0), np.ptp(features, axis=0)
        self.reward_scale = float(np.sqrt(np.mean(seen.reward**2))) or 1.0

    def initial_params(self, key: jax.Array) -> Any:
        widths = len(self.used), HIDDEN, HIDDEN, self.domain.num_actions + len(SPANS)
        layers = zip(jax.random.split(key, 3), itertools.pairwise(widths), (2, 2, 0), strict=True)
        return [
            (jax.random.normal(key, shape) * (gain / max(shape[0], 1)) ** 0.5, jnp.zeros(shape[1]))
            for key, shape, gain in layers
        ]

    def apply(self, params: Any, features: jax.Array, steps_left: Any) -> tuple[jax.Array, Any]:
        """The logits and the value."""
        x = (features[self.used] - self.mean[self.used]) / self.range[self.used]
        for weights, bias in params[:-1]:
            x = jax.nn.relu(x @ weights + bias)
        logits, rates = jnp.split(x @ params[-1][0] + params[-1][1], [self.domain.num_actions])
        return logits, self.reward_scale * (rates * SPANS**0.5 * jnp.tanh(steps_left / SPANS)).sum()

    def prior(self, state: Any, params: Any) -> jax.Array:
        return self.apply(params, raw_features(state), 0)[0]

    def leaf_value(self, state: Any, steps_left: jax.Array, params: Any) -> jax.Array:
        return self.apply(params, raw_features(state), steps_left)[1]

    def guides(self) -> dict[str, Any]:
        """A planner's arguments. It runs the layers that the two share once."""
        return {"agent": "paired", "prior": self.prior, "leaf_value": self.leaf_value}


def batched(plan: Any) -> Search:
    def search(key: jax.Array, states: Any, steps_left: jax.Array, params: Any) -> Any:
        keys = jax.random.split(key, len(steps_left))
        decisions = jax.vmap(plan, (0, 0, 0, None))(keys, states, steps_left, params)
        return decisions.action, decisions.action_weights, decisions.value

    return search


class Episodes(NamedTuple):
    """Each has a first axis E."""

    state: Any
    steps_left: jax.Array
    earned: jax.Array


class Steps(NamedTuple):
    """Each has first axes [T, E]. `earned` is the episode's return, where it is `over`."""

    features: jax.Array
    steps_left: jax.Array
    legal: jax.Array
    weights: jax.Array
    value: jax.Array
    reward: jax.Array
    over: jax.Array
    earned: jax.Array


def new_episodes(domain: jaxupo.Domain, key: jax.Array) -> Episodes:
    states = jax.vmap(domain.reset)(jax.random.split(key, EPISODES))
    return Episodes(states, jnp.full(EPISODES, domain.horizon, jnp.int32), jnp.zeros(EPISODES))


def legal_actions(domain: jaxupo.Domain, states: Any) -> jax.Array:
    return jax.vmap(domain.legal_actions or (lambda _: jnp.ones(domain.num_actions, bool)))(states)


def play(
    domain: jaxupo.Domain, search: Search, key: jax.Array, first: Episodes, params: Any, steps: int
) -> tuple[Episodes, Steps]:
    """Go on for so many steps. Where an episode ends, a new one starts."""

    def one_step(now: Episodes, key: jax.Array) -> tuple[Episodes, Steps]:
        search_key, step_key, reset_key = jax.random.split(key, 3)
        action, weights, value = search(search_key, now.state, now.steps_left, params)
        keys = jax.random.split(step_key, EPISODES)
        state, reward, done = jax.vmap(domain.step)(keys, now.state, action)
        earned = now.earned + reward * domain.discount ** (domain.horizon - now.steps_left)
        over = done | (now.steps_left == 1) | ~legal_actions(domain, state).any(axis=1)
        seen = jax.vmap(raw_features)(now.state), now.steps_left, legal_actions(domain, now.state)
        after = Episodes(state, now.steps_left - 1, earned)
        after = jax.tree.map(
            lambda *both: jax.vmap(jnp.where)(over, *both), new_episodes(domain, reset_key), after
        )
        return after, Steps(*seen, weights, value, reward, over, earned)

    return jax.lax.scan(one_step, first, jax.random.split(key, steps))


def value_targets(steps: Steps, discount: Any) -> jax.Array:
    """TD(λ) on the search's values, float[T, E]. The last step has only its own."""

    def back(later: jax.Array, step: Steps) -> tuple[jax.Array, jax.Array]:
        played = step.reward + discount * jnp.where(step.over, 0, later)
        target = (1 - LAMBDA) * step.value + LAMBDA * played
        return target, target

    earlier = jax.tree.map(lambda leaf: leaf[:-1], steps)
    targets = jax.lax.scan(back, steps.value[-1], earlier, reverse=True)[1]
    return jnp.vstack([targets, steps.value[-1]])


def learn(network: Network, key: jax.Array, steps: Steps, model: Any, rate: jax.Array) -> Any:
    """One pass over the steps. `model` is the params and Adam's state."""
    steps = steps._replace(value=value_targets(steps, network.domain.discount))
    examples = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), steps)

    def loss(params: Any, step: Steps) -> jax.Array:
        logits, value = network.apply(params, step.features, step.steps_left)
        policy_loss = optax.softmax_cross_entropy(jnp.where(step.legal, logits, -1e9), step.weights)
        return policy_loss + optax.huber_loss((value - step.value) / network.reward_scale)

    def update(model: Any, rows: jax.Array) -> tuple[Any, None]:
        batch = jax.tree.map(lambda leaf: leaf[rows], examples)
        gradient = jax.grad(lambda p: jax.vmap(loss, (None, 0))(p, batch).mean())(model[0])
        change, adam = optax.scale_by_adam().update(gradient, model[1])
        return (jax.tree.map(lambda old, move: old - rate * move, model[0], change), adam), None

    order = jax.random.permutation(key, STEPS * EPISODES)
    return jax.lax.scan(update, model, order.reshape(-1, BATCH))[0]


def train(network: Network, search: Search, key: jax.Array, seconds: float) -> tuple[Any, Any]:
    """The params, and the time and mean return of each round in which episodes ended."""

    def one_round(key: jax.Array, episodes: Episodes, model: Any, rate: jax.Array) -> Any:
        key, play_key, learn_key = jax.random.split(key, 3)
        episodes, steps = play(network.domain, search, play_key, episodes, model[0], STEPS)
        model = learn(network, learn_key, steps, model, rate)
        return (key, episodes, model), steps.earned.mean(where=steps.over)

    params = network.initial_params(key)
    now = key, new_episodes(network.domain, key), (params, optax.scale_by_adam().init(params))
    compiled = jax.jit(one_round).lower(*now, np.float32(0)).compile()
    began, curve = time.perf_counter(), []
    while (spent := time.perf_counter() - began) < seconds:
        now, earned = compiled(*now, np.float32(LEARNING_RATE * (1 - spent / seconds)))
        if np.isfinite(earned):
            curve.append((time.perf_counter() - began, float(earned)))
    return now[2][0], np.reshape(curve, (-1, 2))


def self_search(network: Network) -> Search:
    return batched(jaxupo.planner(network.domain, ITERATIONS, root_noise=1.0, **network.guides()))


def plot(curves: dict[str, np.ndarray], title: str, file: Any) -> None:
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(*curve.T, label=label, linewidth=1)
    axes.set(title=title, xlabel="Seconds of training", ylabel="Return in self-play")
    axes.legend()
    figure.savefig(file, format="png", dpi=110)


@click.command(help=__doc__)
@click.argument("name", metavar="DOMAIN")
@click.option("--seconds", type=click.FloatRange(min=0.1), default=60.0, show_default=True)
@click.option("--plot", "file", type=click.File("wb", lazy=False), default="self_play.png")
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, show_default=True)
def main(name: str, seconds: float, file: Any, seed: int) -> None:
    try:
        domain = jaxupo.make(name)
    except jaxupo.JaxupoError as error:
        raise click.ClickException(str(error)) from None
    scale_key, train_key = jax.random.split(jax.random.key(seed))
    network = Network(domain, scale_key)
    params, curve = train(network, self_search(network), train_key, seconds)
    plot({f"{ITERATIONS} iterations": curve}, name, file)
    for label, iterations in (("The policy alone", 1), ("With search", ITERATIONS)):
        result = jaxupo.evaluate(domain, iterations=iterations, params=params, **network.guides())
        click.echo(f"{label}: {result.mean_return:.1f} ± {result.ci99:.1f}")


if __name__ == "__main__":
    main()
