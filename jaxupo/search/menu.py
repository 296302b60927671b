"""Searching an action space through a menu of sampled actions, as if those were listed.

Each depth has a menu of its own, which all its states share, each within its own bounds. An entry
is a hash of its number, so no menu is stored.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.hoisting import hoist
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.errors import JaxupoError
from jaxupo.problem.domain import State
from jaxupo.problem.exporting import exportable
from jaxupo.problem.hashing import Stream, mix
from jaxupo.settings import Settings
from jaxupo.simulation.fingerprint import Fingerprint
from jaxupo.simulation.model import Model
from jaxupo.simulation.task import OTHER_MEMORY, Found, Query, Search

# More entries come nearer to the best action, and each gets fewer visits. This is the most that a
# tree keeps in one word. It was not tuned.
MENU_SIZE = 32
_DEFAULT, _POLICY = range(2)  # the entries that hold the default action and any rollout policy's
_DEEPER = 0x2545F491  # any constant

MenuState = tuple[State, jax.Array]  # with the uint32 seed of its menu


@exportable("MenuMemory")
class MenuMemory(NamedTuple):
    """A search's memory, with its root's fingerprint, steps left and seed. All zeros are empty."""

    search: Any
    state: Fingerprint
    steps_left: jax.Array
    seed: jax.Array


def through_a_menu(search: Search) -> Search:
    """A search of listed actions as one of a space. It gives the root's menu, float32[A, D]."""
    return Search(search.shape, functools.partial(_run, search))


def _run(search: Search, shape: Any, settings: Settings, model: Model, query: Query) -> Found:
    memory, state = query.memory, model.fingerprint(jnp.int32(0), query.state)
    seed = query.stream.bits(0) | 1
    if memory is not None:
        if not isinstance(memory, MenuMemory):
            raise JaxupoError(OTHER_MEMORY)
        is_same = state.equals(memory.state) & (query.steps_left == memory.steps_left)
        kept = jnp.where(is_same, memory.seed, _deeper(memory.seed))
        seed = jnp.where(memory.seed == 0, seed, kept)
    root = query.state, seed
    own = query._replace(state=root, memory=memory and memory.search)
    found = search.run(shape, settings, _listed(model, root), own)
    fields: dict[str, Any] = {
        "menu": jax.vmap(functools.partial(_entry, model, root))(jnp.arange(MENU_SIZE))
    }
    if settings.memory:
        fields["memory"] = MenuMemory(found.fields["memory"], state, query.steps_left, seed)
    return found._replace(fields=found.fields | fields)


def _deeper(seed: jax.Array) -> jax.Array:
    return mix(seed + jnp.uint32(_DEEPER)) | 1


def _entry(model: Model, now: MenuState, number: jax.Array) -> jax.Array:
    """float32[D]"""
    assert model.ranges is not None
    ranges, stream = model.ranges(now[0]), Stream(now[1], now[1]).fold(number)
    x = select(number == _DEFAULT, ranges.default, ranges.drawn(stream, number % 2 == 1))
    return x if model.policy is None else select(number == _POLICY, model.policy(stream, now[0]), x)


def _listed(model: Model, root: MenuState) -> Model:
    stream, integer, leaf_value = Stream(root[1], root[1]), jnp.int32(0), model.leaf_value

    def step(stream: Stream, now: MenuState, number: jax.Array) -> Any:
        state, reward, done = model.step(stream, now[0], _entry(model, now, number))
        return (state, _deeper(now[1])), reward, done

    def fingerprint(origin: jax.Array, now: MenuState) -> Fingerprint:
        low, high = model.fingerprint(origin, now[0])
        return Fingerprint(low + now[1], high)

    return Model(
        step=hoist(step, stream, root, integer),
        legal=None,
        fingerprint=hoist(fingerprint, integer, root),
        policy=model.policy and hoist(lambda stream, now: jnp.int32(_POLICY), stream, root),
        leaf_value=leaf_value
        and hoist(lambda now, steps: leaf_value(now[0], steps), root, integer),
        prior=None,
    )
