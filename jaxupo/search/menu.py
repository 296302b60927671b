"""Searching an action space through a menu of sampled actions, as if those were listed.

Each depth has a menu of its own, which all its states share, each within its own bounds. An entry
is a hash of its number, so no menu is stored.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.hoisting import hoist
from jaxupo.compiler.lanes.lanewise import select
from jaxupo.decision.result import Result
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream, mix
from jaxupo.search.interface import Search
from jaxupo.settings import Settings
from jaxupo.simulation.fingerprint import Fingerprint
from jaxupo.simulation.memory import Payload
from jaxupo.simulation.model import Model
from jaxupo.simulation.task import Query, Shape

# More entries come nearer to the best action, and each gets fewer visits. This is the most that a
# tree keeps in one word. It was not tuned.
MENU_SIZE = 32
_DEFAULT, _POLICY = range(2)  # the entries that hold the default action and any rollout policy's
_DEEPER = 0x2545F491  # any constant

MenuState = tuple[State, jax.Array]  # with the uint32 seed of its menu


def with_a_menu(search: Search) -> Search:
    """A search of listed actions as one that also takes spaces. No prior can speak of a menu."""
    features = search.supports["listed"]
    return search._replace(
        supports={
            "listed": features,
            "box": features - {"prior"},
            "factored": features - {"prior"},
        },
        init=functools.partial(_init, search),
        run=functools.partial(_run, search),
    )


def _init(search: Search, shape: Shape, settings: Settings, model: Model, query: Query) -> Payload:
    if model.ranges is None:
        return search.init(shape, settings, model, query)
    root = query.state, jnp.uint32(0)
    return search.init(shape, settings, _listed(model, root), query._replace(state=root)), root[1]


def _run(
    search: Search, shape: Shape, settings: Settings, model: Model, query: Query
) -> tuple[Result, Payload]:
    """The payload is the search's own, and the seed of the root's menu."""
    if model.ranges is None:
        return search.run(shape, settings, model, query)
    seed, memory = query.stream.bits(0) | 1, query.memory
    if memory is not None:
        payload, last = memory.payload
        seed = jnp.where(last == 0, seed, jnp.where(memory.is_same, last, _deeper(last)))
        memory = memory._replace(payload=payload)
    root = query.state, seed
    own = query._replace(state=root, memory=memory)
    result, payload = search.run(shape, settings, _listed(model, root), own)
    menu = jax.vmap(functools.partial(_entry, model, root))(jnp.arange(MENU_SIZE))
    return result._replace(menu=menu), (payload, seed)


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
