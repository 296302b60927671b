"""Running inside the caller's mesh of devices, whichever way its axes are typed."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def on_any_mesh(function: Function) -> Function:
    """`function`, with XLA left to place its arrays where the caller's axes are explicit.

    Lanes are merged, moved and flattened in ways that an explicit sharding cannot follow.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, options))
        arrays = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        meshes = [jax.sharding.get_abstract_mesh()]
        meshes += [jax.typeof(array).sharding.mesh for array in arrays.values()]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments, **options)

        def of_arrays(arrays: dict[int, jax.Array]) -> Any:
            given = jax.tree.unflatten(structure, list((dict(enumerate(leaves)) | arrays).values()))
            return function(*given[0], **given[1])

        with jax.sharding.use_abstract_mesh(mesh):
            axes, whole = mesh.explicit_axes, PartitionSpec()
            # It fails if a model closes over explicitly sharded arrays. `gathered` then steps in,
            # and any other fault comes up again.
            with contextlib.suppress(Exception):
                return jax.sharding.auto_axes(of_arrays, axes=axes, out_sharding=whole)(arrays)
            return function(*arguments, **options)

    return call  # type: ignore[return-value]


def gathered(tree: Any) -> Any:
    """`tree`, whole on every device if it is sharded over explicit axes."""

    def whole(leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding
        if not any(sharding.spec):
            return leaf
        return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of `shard_map` along which any array of `tree` is typed to differ."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*map(_varying, types))


def _varying(array_type: Any) -> frozenset[Any]:
    if hasattr(array_type, "manual_axis_type"):
        return array_type.manual_axis_type.varying
    return array_type.vma  # older versions of JAX


def varying(tree: Any) -> Any:
    """`tree`, typed to differ along all axes of `shard_map`. Elsewhere it is unchanged.

    By default `shard_map` demands that a loop's carry keeps its type, so all take the widest.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes or not varying_axes(lax.pcast(0, axes, to="varying")):
        return tree

    def cast(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def varying_like(tree: Any, inputs: Any) -> Any:
    """Undoes `varying` along the axes where `inputs`, and so the copies of `tree`, are alike."""
    axes = tuple(sorted(varying_axes(tree) - varying_axes(inputs), key=str))

    def first_copy(leaf: jax.Array) -> jax.Array:
        own = jnp.where(lax.axis_index(axes) == 0, leaf, jnp.zeros_like(leaf))
        return lax.psum(own, axes).astype(leaf.dtype)

    return jax.tree.map(first_copy, tree) if axes else tree
