"""The one envelope in which a search's payload goes from one decision to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.lanewise import select
from jaxupo.errors import JaxupoError
from jaxupo.problem.exporting import exportable
from jaxupo.simulation.fingerprint import Fingerprint

Payload = Any  # a search's own pytree, in which all zeros stand for nothing


@exportable("Envelope")
class Memory(NamedTuple):
    """What a decision leaves for the next. Its fields are internal. All zeros make an empty one.

    Attributes:
        is_used: bool
        root, steps_left: The two words of its state's fingerprint, and the steps that were left.
        arrays: The payload's. Without their types, a saved planner depends on no search's insides.
    """

    is_used: jax.Array
    root: tuple[jax.Array, ...]
    steps_left: jax.Array
    arrays: tuple[jax.Array, ...]


class Recalled(NamedTuple):
    """An opened memory.

    Attributes:
        is_same: bool, whether it is from this very state, with as many steps left.
        is_this_episode: bool, false if it is empty, or if more steps are left than were then.
        steps_since: int32. It is 0 if it `is_same`, and otherwise at least 1.
    """

    payload: Payload
    is_same: jax.Array
    is_this_episode: jax.Array
    steps_since: jax.Array


def sealed(payload: Payload, root: Fingerprint, steps_left: jax.Array, finite: Any) -> Memory:
    """It is empty unless the search was `finite`: what rests on a NaN must not be passed on."""
    memory = Memory(jnp.bool_(True), tuple(root), steps_left, tuple(jax.tree.leaves(payload)))
    return select(finite, memory, jax.tree.map(jnp.zeros_like, memory))


def opened(memory: object, like: Payload, root: Fingerprint, steps_left: jax.Array) -> Recalled:
    """For a search whose payloads have the structure, shapes and types of `like`."""
    wanted, structure = jax.tree.flatten(like)
    if not isinstance(memory, Memory) or _types(memory.arrays) != _types(wanted):
        raise JaxupoError(
            "memory must be one decision's memory from this planner, or its empty_memory(state). "
            "For a batch use jax.vmap."
        )
    memory = jax.tree.map(jnp.asarray, memory)
    is_here = root.equals(Fingerprint(*memory.root)) & (steps_left == memory.steps_left)
    return Recalled(
        payload=jax.tree.unflatten(structure, memory.arrays),
        is_same=memory.is_used & is_here,
        is_this_episode=memory.is_used & (steps_left <= memory.steps_left),
        steps_since=jnp.where(is_here, 0, jnp.maximum(memory.steps_left - steps_left, 1)),
    )


def _types(arrays: Any) -> list[tuple[Any, ...]]:
    return [(jnp.shape(each), jnp.result_type(each)) for each in arrays]
