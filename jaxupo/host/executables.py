"""Compiled functions that can be pickled."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental import serialize_executable


def uniquely_named(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, such that JAX's own cache cannot have it, should the user have turned that on.

    What XLA has loaded from there, it saves without its machine code.
    """

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__name__ = f"{getattr(function, '__name__', 'program')}_{uuid.uuid4().hex}"
    return call


class Executable:
    """A compiled function. Once unpickled, it takes any pytrees with the right leaves.

    To be pickled, it must have been compiled from a function that is `uniquely_named`.

    Args:
        devices: Those that it was compiled for.
        results: The structure of its results once unpickled, if their own would not pickle.
    """

    def __init__(self, compiled: Any, devices: Sequence[Any], results: Any = None) -> None:
        self._compiled, self._devices, self._results = compiled, devices, results

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        data, arguments, results = serialize_executable.serialize(self._compiled)
        results = results if self._results is None else self._results
        devices = self._devices[0].platform, [device.id for device in self._devices]
        return _loaded, (data, arguments.num_leaves, results, *devices)


def _loaded(data: bytes, count: int, results: Any, platform: str, ids: list[int]) -> Any:
    by_id = {device.id: device for device in jax.local_devices(backend=platform)}
    flat = jax.tree.structure(((0,) * count, {}))
    compiled = serialize_executable.deserialize_and_load(
        data, flat, results, platform, [by_id[each] for each in ids]
    )
    return lambda *arguments: compiled(*jax.tree.leaves(arguments))
