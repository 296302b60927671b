"""Finding a planner's compiled program in the cache, by what it is made from.

The key needs only the domain's own functions traced, which takes a small part of the time that a
search takes to trace.
"""

import dataclasses
import logging
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions import vectors
from jaxupo.compiler.cost import estimated_seconds
from jaxupo.compiler.lanes.kernels import with_fallback
from jaxupo.host import callbacks
from jaxupo.host.cache import Cache
from jaxupo.host.digests import digest, own_traces, surroundings
from jaxupo.host.executables import Executable, uniquely_named
from jaxupo.host.timer import Timer
from jaxupo.planning import Plan
from jaxupo.problem.calls import as_state, checked_step
from jaxupo.problem.constraints import Constraints
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.spaces import boxes
from jaxupo.settings import Settings
from jaxupo.simulation.guides import Guides

Built = TypeVar("Built")

_LOG = logging.getLogger(__name__)


class ModelCache(NamedTuple):
    """The cache's entries for one model, on this machine and with this software.

    Attributes:
        step_seconds: A rough time for one step of the model.
    """

    cache: Cache
    model: str
    step_seconds: float

    def get(self, *description: Any) -> Any:
        callbacks.can_call_by_name()  # a timed program loads only once its target is registered
        return self.cache.get(digest(self.model, description))

    def put(self, value: Any, *description: Any) -> None:
        self.cache.put(digest(self.model, description), value)

    def get_or_build(self, build: Callable[[], Built], *description: Any) -> Built:
        """`description` must hold all beside the model that `build` depends on."""
        if (value := self.get(*description)) is None:
            with callbacks.calling_by_name(), own_traces(self.model):
                value = build()
            self.put(value, *description)
        return value


def open_cache(
    domain: Domain, guides: Guides, params: Any, devices: Sequence[Any], state: State = None
) -> ModelCache | None:
    """None if the cache cannot be used, or if no key would notice every change of this model.

    Args:
        state: One like those that are planned on. By default those from `reset`.
    """
    if (cache := Cache.open()) is None:
        return None
    try:
        with own_traces(object()):
            parts = _traced_parts(domain, guides, params, state)
        model = digest(parts, _fixed_parts(domain), surroundings(devices))
    except Exception:  # if the model is at fault, compiling it gives the proper error
        _LOG.debug("%s has no key in the cache.", domain.name, exc_info=True)
        return None
    return ModelCache(cache, model, estimated_seconds(parts["step"][0].jaxpr))


def say_compiling(domain: Domain, settings: Settings) -> None:
    _LOG.info("Compiling %s for %s...", settings.agent, domain.name)


def compiled_plan(
    cache: ModelCache | None, plan: Plan, name: str, function: Callable[..., Any], *inputs: Any
) -> Callable[..., Any]:
    """`function(plan, *inputs)`, compiled for inputs like these.

    Args:
        name: Stands for `function` in the key. Beside the plan, it may close over nothing.
    """
    seconds, devices = plan.settings.seconds, devices_of(inputs)
    cache = cache if len(devices) == 1 else None  # the key does not hold shardings
    timer = Timer(seconds) if cache and seconds else None
    handle = timer and timer.handle()

    def build() -> Any:
        say_compiling(plan.domain, plan.settings)

        def run(handle: Any, *inputs: Any) -> Any:  # new each time, or a refused trace is reused
            return function(dataclasses.replace(plan, timer=handle), *inputs)

        jitted = jax.jit(uniquely_named(run) if cache else run)
        return Executable(jitted.lower(handle, *inputs).compile(), devices)

    if cache is None:
        executable = with_fallback(build)
    else:
        options = plan.settings, plan.return_tree, plan.root_noise, plan.checkable
        description = name, options, _types(inputs), devices[0].id
        executable = cache.get_or_build(lambda: with_fallback(build), *description)
    if timer is None:
        return lambda *inputs: executable(None, *inputs)
    return lambda *inputs: callbacks.finished(executable, timer.handle(), *inputs)


def devices_of(inputs: Any) -> list[Any]:
    """Where a function of these inputs runs."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    placed = [array for array in arrays if array.committed] or arrays[:1]
    return sorted({each for array in placed for each in array.devices()}, key=lambda each: each.id)


def _traced_parts(domain: Domain, guides: Guides, params: Any, state: State) -> dict[str, Any]:
    """The jaxpr of each of the user's functions that a program may call, and its structures."""
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    parts: dict[str, Any] = {}

    def trace(name: str, function: Any, *examples: Any) -> Any:
        if function is None:
            return None
        jaxpr, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(
            *examples
        )
        parts[name] = jaxpr, _structure(examples), _structure(shapes)
        return shapes

    def step(*arguments: Any) -> Any:
        successor, reward, done = checked_step(domain, *arguments)
        return successor, reward, None if done is False else done

    if state is None:
        state = trace("reset", lambda key: as_state(domain.reset(key)), key)
    space, integer = domain.action_space, jax.ShapeDtypeStruct((), np.int32)
    action: Any = integer
    if space is not None:
        action = jax.eval_shape(lambda: [jnp.zeros(box.shape, box.dtype) for box in boxes(space)])
        action = jax.tree.unflatten(jax.tree.structure(space), action)
        trace("vector", lambda action: vectors.to_vector(space, action), action)
        trace("bounds", lambda state: vectors.limits(space, state), state)
    trace("step", step, key, state, action)
    trace("legal_actions", domain.legal_actions, state)
    trace("is_legal", domain.is_legal, state, action)
    if isinstance(rules := domain.is_legal, Constraints):
        trace("complete", rules.complete, state, vectors.default_vector(space))
        trace("allowed", rules.allowed, state)
    trace("state_identity", domain.state_identity, state)
    trace("rollout_policy", guides.rollout_policy, key, state, params)
    trace("leaf_value", guides.leaf_value, state, integer, params)
    trace("prior", guides.prior, state, params)
    return parts | {"params": _types(params)}


def _fixed_parts(domain: Domain) -> Any:
    space = [] if domain.action_space is None else boxes(domain.action_space)
    ends = [[None if callable(end) else end for end in (box.low, box.high)] for box in space]
    sizes = domain.num_actions, domain.horizon, domain.lookahead, domain.discount
    kinds = [(box.shape, box.dtype, box.default) for box in space]
    return (
        sizes,
        ends,
        kinds,
        [type(part).__name__ for part in jax.tree.leaves(domain.action_space)],
    )


def _types(tree: Any) -> Any:
    return _structure(tree), [repr(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)]


def _structure(tree: Any) -> str:
    """Without addresses, which differ by process. What an object does shows in the jaxprs."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(jax.tree.structure(tree)))
