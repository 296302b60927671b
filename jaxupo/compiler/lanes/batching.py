"""Gathers any nesting of `vmap`s into one explicit lane axis.

Left to `vmap`, a loop whose condition differs by lane selects over its whole carry on every pass,
which is quadratic in the budget when the carry is a tree. `vmap` also puts the batch first, where
it defeats SIMD. So the search and the decision are written for many lanes, on arrays whose last
axis is the lane, and this module hands the lanes over.
"""

import contextvars
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes import meshes
from jaxupo.compiler.lanes.forms import by_platform
from jaxupo.compiler.lanes.kernels import many_kernels
from jaxupo.compiler.rewriting.jaxprs import usual_promotion
from jaxupo.problem.exporting import check_is_fixed

Tree = Any  # a pytree of arrays

_expected_lanes = contextvars.ContextVar("expected_lanes", default=1)


def over_lanes(run: Callable[[Tree, Tree], Tree], inputs: Tree, shared: Tree = None) -> Tree:
    """Call `run(inputs, shared)` once for all the lanes of all enclosing `vmap`s.

    Args:
        run: Takes and returns arrays with a last axis of lanes. To differentiation it is constant.
        inputs: A pytree of one lane's arrays.
        shared: A pytree of what the lanes usually have in common. An array gets a last axis of
            1, unless it does differ by lane. A function from `hoist` is mapped over the lanes.
    """
    leaves, structure = jax.tree.flatten(shared)
    expected = _expected_lanes.get()

    @functools.cache
    def kernel(by_lane: tuple[bool, ...]) -> Callable[..., Tree]:
        axes = jax.tree.unflatten(structure, [0 if flag else None for flag in by_lane])

        def in_lanes(leaves: list[Any], inputs: Tree) -> Tree:
            shared = jax.tree.unflatten(structure, leaves)
            with_lanes = functools.partial(_with_lanes, jax.tree.leaves(inputs)[0].shape[-1])
            # [L] must broadcast against [A, L], whatever the caller's own policy is.
            with usual_promotion():
                return run(inputs, jax.tree.map(with_lanes, shared, axes, is_leaf=_is_function))

        return by_platform(in_lanes)

    def run_all(leaves: list[Any], by_lane: Sequence[bool], inputs: Tree) -> Tree:
        lanes = len(jax.tree.leaves(inputs)[0])
        if lanes < expected and not any(by_lane):
            # Only its shapes will be used. At the final width, one trace serves both.
            copies = jax.tree.map(lambda leaf: leaf[np.arange(expected) % lanes], inputs)
            return jax.tree.map(lambda leaf: leaf[:lanes], run_all(leaves, by_lane, copies))
        inputs = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), inputs)
        outputs = kernel(tuple(by_lane))(leaves, inputs)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), outputs)

    one_lane = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], meshes.varying(inputs))
    call = _batchable(run_all, 1, [False] * len(leaves))
    outputs = call(*lax.stop_gradient((leaves, one_lane)))
    return meshes.varying_like(jax.tree.map(lambda leaf: leaf[0], outputs), (inputs, leaves))


def map_lanes(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`jax.vmap(function)(*arguments)`, in which `over_lanes` traces its work once, not twice."""
    token = _expected_lanes.set(_expected_lanes.get() * len(jax.tree.leaves(arguments)[0]))
    try:
        return jax.vmap(function)(*arguments)
    finally:
        _expected_lanes.reset(token)


def visible_lanes(array: jax.Array) -> int:
    """The lanes of the `vmap`s over `array`. Those outside a `jit` or a loop cannot be seen."""
    sizes = []

    @jax.custom_batching.custom_vmap
    def probe(array: jax.Array) -> jax.Array:
        return array

    @probe.def_vmap
    def rule(size: Any, batched: list[bool], array: jax.Array) -> tuple[jax.Array, bool]:
        sizes.append(size if isinstance(size, int) else 1)
        return probe(array), batched[0]

    probe(array)
    return math.prod(sizes)


def _with_lanes(lanes: int, node: Any, axes: Tree) -> Any:
    if _is_function(node):
        return _in_each_lane(lanes, node, axes)
    return node[..., None] if axes is None else jnp.moveaxis(node, 0, -1)


def _is_function(node: Any) -> bool:
    return isinstance(node, jax.tree_util.Partial)


def _in_each_lane(lanes: int, function: Callable[..., Tree], axes: Tree) -> Callable[..., Tree]:
    mapped = jax.vmap(lambda one, arguments: one(*arguments), (axes, -1), -1, axis_size=lanes)
    # The jit only caches the trace: the descent and the rollout call the same functions.
    cached = jax.jit(mapped)
    return _InLanes(lambda *arguments: cached(function, arguments), function, axes)


@dataclasses.dataclass(frozen=True, eq=False)
class _InLanes:
    """A function from `hoist`, mapped over lanes. `axes` says which arrays differ by lane."""

    mapped: Callable[..., Tree]
    single: Callable[..., Tree]
    axes: Tree

    def __call__(self, *arguments: Tree) -> Tree:
        return self.mapped(*arguments)


def each_lane(run: Callable[..., Tree], functions: Tree, *arguments: Tree) -> Tree:
    """In `over_lanes`: `run(functions, *arguments)` for each lane, whose axis is the first."""
    single, axes = (
        jax.tree.map(operator.attrgetter(part), functions) for part in ("single", "axes")
    )
    if len(jax.tree.leaves(arguments)[0]) > 1 or jax.tree.leaves(axes):
        with many_kernels():  # batching may add what no kernel can hold
            return jax.vmap(run, (axes, *[0] * len(arguments)))(single, *arguments)
    return jax.tree.map(
        lambda leaf: leaf[None], run(single, *jax.tree.map(lambda leaf: leaf[0], arguments))
    )


def _batchable(
    run: Callable[..., Tree], lanes: int, by_lane: Sequence[bool]
) -> Callable[..., Tree]:
    """`run` for this many lanes, with a batching rule that multiplies them."""

    @jax.custom_batching.custom_vmap
    def call(shared: list[Any], inputs: Tree) -> Tree:
        return run(shared, by_lane, inputs)

    @call.def_vmap
    def rule(size: int, batched: Tree, shared: list[Any], inputs: Tree) -> tuple[Tree, Tree]:
        check_is_fixed("The size of a batch", size)
        shared, inputs = meshes.gathered((shared, inputs))
        merge = functools.partial(_merge_axes, size, lanes)
        now_by_lane = [outer or inner for outer, inner in zip(batched[0], by_lane, strict=True)]
        outputs = _batchable(run, size * lanes, now_by_lane)(
            list(map(merge, shared, batched[0], by_lane)),
            jax.tree.map(lambda leaf, outer: merge(leaf, outer, True), inputs, batched[1]),
        )
        outputs = jax.tree.map(lambda leaf: leaf.reshape(size, lanes, *leaf.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def _merge_axes(size: int, lanes: int, leaf: jax.Array, outer: bool, inner: bool) -> jax.Array:
    """[size if outer, lanes if inner, ...] to [size * lanes, ...], or as it is with neither."""
    if not outer and not inner:
        return leaf
    leaf = leaf if outer else leaf[None]
    leaf = leaf if inner else leaf[:, None]
    shape = leaf.shape[2:]
    return jnp.broadcast_to(leaf, (size, lanes, *shape)).reshape(size * lanes, *shape)
