"""All the arrays of a policy, and what they give in one state."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.belief.belief import abstract_seen
from jaxupo.learning import features
from jaxupo.learning.features import Encoding, Entries
from jaxupo.learning.heads import head_of
from jaxupo.learning.network import Layer, Network, new_network, outputs_of
from jaxupo.problem.calls import abstract_start
from jaxupo.problem.domain import Domain
from jaxupo.simulation.rollout import steps_worth

# Without a leak, noisy gradients can silence nearly all units of a layer for good. A game has none,
# since it blurs the values of positions, on which a guided search rests there.
_LEAK = 0.2


class Trend(NamedTuple):
    """A value is `offset + rate × steps + spread × the critic's output`, with discounted steps.

    So the critic's output stays near 1 at any scale of rewards, however many steps are left.
    """

    offset: Any
    rate: Any
    spread: Any
    discount: Any

    def at(self, steps_left: jax.Array) -> jax.Array:
        return self.offset + self.rate * steps_worth(steps_left.astype(np.float32), self.discount)


FLAT = Trend(*np.array([0, 0, 0, 1], "f4"))  # with which all values are 0


class Weights(NamedTuple):
    """At a `temperature` of 1 the actions are drawn as in training, and at 0 they are the modes."""

    angles: Any
    encoding: Encoding
    actor: Network
    critic: Network
    trend: Trend
    temperature: Any
    leak: Any

    def outputs(self, entries: Entries, shown: jax.Array | None = None) -> jax.Array:
        inputs = features.encoded(self.encoding, entries)
        return outputs_of(self.actor, features.actors_part(self.encoding, inputs, shown), self.leak)

    def value(self, entries: Entries) -> jax.Array:
        own = outputs_of(self.critic, features.encoded(self.encoding, entries), self.leak)[0]
        value = self.trend.at(entries.steps_left) + self.trend.spread * own
        return jnp.where(entries.steps_left > 0, value, 0)


def abstract_entries(domain: Domain, angles: Any = ()) -> Entries:
    entries = functools.partial(features.entries_of, domain)
    hidden = domain.observe and abstract_start(domain)
    return jax.eval_shape(entries, abstract_seen(domain), 0, angles, hidden)


def first_weights(domain: Domain, angles: np.ndarray, random: np.random.Generator) -> Weights:
    """Those of random play."""
    entries = abstract_entries(domain, angles)
    encoding = features.blank_encoding(entries, domain.horizon)
    # A number's ramps move together, so a direct layer on them would soon saturate the outputs.
    is_direct = not entries.numbers.size
    actor = new_network(random, encoding.seen, head_of(domain).size, 0.0, is_direct)
    critic = new_network(random, len(encoding.centre), 1, 0.3, is_direct)
    leak = np.float32(_LEAK if domain.player is None else 0)
    return Weights(angles, encoding, actor, critic, FLAT, np.float32(1), leak)


def refitted(weights: Weights, sample: Entries) -> Weights:
    """With inputs that suit these states, and nearly the same outputs. All is on the host."""
    old = weights.encoding
    new = features.fitted(old, sample)

    def moved(network: Network) -> Network:
        first, *direct = (
            Layer(*features.carried_over(old, new, sample, *x)) for x in (network[0], *network[3:])
        )
        return first, *network[1:3], *direct

    if not old.gain:
        return weights._replace(encoding=new)
    return weights._replace(encoding=new, actor=moved(weights.actor), critic=moved(weights.critic))
