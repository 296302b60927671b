"""Computing a graph of rows, and choosing which of its nodes are stored.

XLA makes one loop of all that leads to a stored array. Left alone it stores too little: it computes
a cheap row anew for each use, however many, and runs bytes at the pace of the floats beside them.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes.kernels import stored
from jaxupo.compiler.lanes.rows import Graph, Node, Rows

_STORING_WEIGHT = 3  # what it costs to write a row, in the units of `Node.weight`
_SCALAR_STORING_WEIGHT = 16  # the same in unrolled code, where each row takes a loop of its own
_LEAST_APART = 8  # the weight from which bytes gain from a loop of their own
_LEAST_KEPT_NARROW = 12  # operations on bytes, from which wider ones are kept out of their loop
_MOST_COPIED = 96  # weight that is written out again for further uses. More compiles too long.
_LONGEST_LOOP = 160  # operations. More spill registers.


@dataclasses.dataclass(eq=False)
class _Loop:
    """What XLA fuses to compute one stored array."""

    is_narrow: bool
    operations: int = 0


def computed(graph: Graph, results: Sequence[Rows], lanes: int) -> list[jax.Array]:
    """Each result as an array with a last axis of lanes."""
    computer = _Computer(lanes)
    for node, needed in _plan(graph, results):
        computer.store(node, needed)
    return list(map(computer.array, results))


def _plan(graph: Graph, results: Sequence[Rows]) -> list[tuple[Node, np.ndarray]]:
    """The nodes to store, in order, each with the rising numbers of its rows that are needed."""
    uses: dict[Node, dict[Any, tuple[_Loop, np.ndarray]]] = collections.defaultdict(dict)

    def use(rows: Rows, loop: _Loop | None = None) -> None:
        loop, index = loop or _Loop(_is_narrow(rows.node)), rows.places.ravel()
        uses[rows.node][loop, index.tobytes()] = loop, index

    for rows in results:
        use(rows)
    plan, is_scalar = [], all(node.size == 1 for node in graph.nodes if node.kind == "map")
    for node in reversed(graph.nodes):
        if node not in uses or node.kind in ("fixed", "shared"):
            continue
        own = list(uses.pop(node).values())
        needed = np.unique(np.concatenate([index for _, index in own]))
        if node.kind != "map" or _is_worth_storing(node, own, len(needed), is_scalar):
            needed = needed if node.kind in ("map", "join") else np.arange(node.size)
            plan.append((node, needed))
            own = [(_Loop(_is_narrow(node)), needed)]
        if node.kind != "map":
            for operand in _parts(node, needed):
                use(operand)
            continue
        for loop, index in own:
            loop.operations += 1
            loop.is_narrow &= all(_is_narrow(each.node) for each in node.operands)
            for operand in node.operands:
                use(operand.at(index), loop)
    return plan[::-1]


def _is_worth_storing(
    node: Node, uses: list[tuple[_Loop, np.ndarray]], needed: int, is_scalar: bool
) -> bool:
    has_bytes = [_is_narrow(each.node) for each in node.operands]
    if len(has_bytes) == 1 and has_bytes[0]:  # its operand is no larger, and can be stored instead
        return False
    repeats = sum(len(index) for _, index in uses) - needed
    if is_scalar:
        return repeats * (node.weight - 1) > _SCALAR_STORING_WEIGHT
    if repeats * (node.weight - 1) > _STORING_WEIGHT * needed:
        return True
    if (len(uses) - 1) * node.weight > _MOST_COPIED:
        return True
    loops = [loop for loop, _ in uses]
    if _is_narrow(node) and not all(has_bytes):
        return any(loop.is_narrow and loop.operations >= _LEAST_KEPT_NARROW for loop in loops)
    return node.weight >= _LEAST_APART and any(
        loop.operations > _LONGEST_LOOP or (_is_narrow(node) and not loop.is_narrow)
        for loop in loops
    )


def _is_narrow(node: Node) -> bool:
    return node.dtype is not None and node.dtype.itemsize == 1


def _parts(node: Node, needed: np.ndarray) -> Sequence[Rows]:
    """What a node that is not a map needs of its operands."""
    if node.kind != "join":
        return node.operands
    pieces = zip(node.operands, node.data, node.data[1:], strict=False)
    parts = (rows.at(needed[(low <= needed) & (needed < end)] - low) for rows, low, end in pieces)
    return [part for part in parts if part.places.size]


class _Computer:
    def __init__(self, lanes: int) -> None:
        self._lanes = lanes
        self._stored: dict[Node, tuple[Any, np.ndarray]] = {}
        self._done: dict[tuple[Node, bytes], jax.Array] = {}

    def store(self, node: Node, needed: np.ndarray) -> None:
        """After the stored nodes that it needs."""
        array: Any = node.data
        if node.kind == "call":
            arrays = (self.array(x) if x.by_lane else x.value for x in node.operands)
            self._stored[node] = node.data(*arrays), needed
            return
        if node.kind == "result":
            array = self._stored[node.operands[0].node][0][node.data]
            array = array.reshape(node.size, self._lanes)
        elif node.kind == "join":  # XLA would not vectorise a loop that holds more than the joining
            array = jnp.concatenate([stored(self._rows(*x)) for x in _parts(node, needed)])
        elif node.kind == "map":
            array = self._mapped(node, needed)
        self._stored[node] = stored(array), needed

    def array(self, rows: Rows) -> jax.Array:
        flat = self._rows(rows.node, rows.places.ravel())
        flat = flat if rows.node in self._stored or not rows.by_lane else stored(flat)
        return flat.reshape(*rows.places.shape, self._lanes)

    def _rows(self, node: Node, index: np.ndarray) -> jax.Array:
        """[len(index), L]"""
        key, shape = (node, index.tobytes()), (len(index), self._lanes)
        if key in self._done:
            return self._done[key]
        if node in self._stored:
            array, needed = self._stored[node]
            rows = _taken(array, np.searchsorted(needed, index))
        elif node.kind == "map":
            rows = self._mapped(node, index)
        elif len(index) and (index == index[0]).all():
            rows = lax.broadcast(node.data[index[0]], shape)
        else:
            rows = lax.broadcast_in_dim(node.data[index], shape, (0,))
        return self._done.setdefault(key, rows)

    def _mapped(self, node: Node, index: np.ndarray) -> jax.Array:
        return node.data(*(self._rows(*operand.at(index)) for operand in node.operands))


def _taken(array: jax.Array, index: np.ndarray) -> jax.Array:
    """`array[index]`, without a gather where a slice or a broadcast does it."""
    first, steps = int(index[0]) if len(index) else 0, np.unique(np.diff(index)).tolist()
    if steps == [0]:
        return lax.broadcast(lax.index_in_dim(array, first, keepdims=False), [len(index)])
    if len(steps) <= 1 and (step := max(steps, default=1)) > 0:
        end = first + step * (len(index) - 1) + 1 if len(index) else 0
        return array if end == len(index) == len(array) else array[first:end:step]
    numbers = lax.GatherDimensionNumbers((1,), collapsed_slice_dims=(0,), start_index_map=(0,))
    places = index.astype(np.uint32)[:, None]
    return lax.gather(array, places, numbers, (1, array.shape[1]), mode="promise_in_bounds")
