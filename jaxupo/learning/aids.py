"""Two aids to training. Both fade, and leave nothing in the policy.

- Trials: some steps take a random action. One that is ruinous in most states would otherwise be
  dropped in all, before the actor can tell them apart.
- Glimpses: the actor is shown some entries of a hidden state, as in oracle guiding (Li et al.,
  2020). It finds the plans that knowledge makes safe, and then has to get that from its memory.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions.kinds import codec_of
from jaxupo.learning.network import Layer
from jaxupo.learning.weights import Weights
from jaxupo.problem.domain import Domain
from jaxupo.problem.hashing import Stream, unit_interval

_GLIMPSES = 0.2, 0.6  # the progress until which all entries are shown, and from which none is
_TRIALS = 0.2  # of the steps, at first


class Aids(NamedTuple):
    """Of one step: bool[S], which hidden entries were shown, and whether it was a trial."""

    shown: jax.Array
    is_trial: jax.Array


def drawn_aids(domain: Domain, count: int, progress: Any, group: Stream, own: Stream) -> Aids:
    """For `count` hidden entries. The `group`'s stream lasts a round, and the `own` one a step."""
    share = (_GLIMPSES[1] - progress) / np.float32(_GLIMPSES[1] - _GLIMPSES[0])
    # No group is spared, since one that sees nothing draws the others back into its blind plan.
    shown = unit_interval(group.bits(np.arange(count, dtype=np.uint32))) < share
    # Real entries keep a spread, and a trial far outside it would swamp their gradient. A game's
    # caution stays high to the end.
    trials = np.float32(_TRIALS * (codec_of(domain).kind != "box" and domain.player is None))
    return Aids(shown, unit_interval(own.bits(0)) < trials * jnp.square(1 - progress))


def sighted(weights: Weights) -> Weights:
    """With an actor that also takes the hidden entries, and so far ignores them."""
    return _with_inputs(weights, len(weights.encoding.centre))


def blind(weights: Weights) -> Weights:
    """With an actor that has no input for them, and acts as if none were shown."""
    return _with_inputs(weights, weights.encoding.seen)


def _with_inputs(weights: Weights, count: int) -> Weights:
    def resized(layer: Layer) -> Layer:
        kept = np.asarray(layer.weights)[:, :count]
        return Layer(np.pad(kept, ((0, 0), (0, count - kept.shape[1]))), layer.bias)

    first, second, last, *direct = weights.actor
    return weights._replace(actor=(resized(first), second, last, *map(resized, direct)))
