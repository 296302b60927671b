"""Arrays as numbered rows of shared nodes, where a row holds one entry in all lanes.

Moving entries about only changes the numbers, so it costs nothing. An operation computes each
distinct row once, and small integers in bytes, of which a vector holds four times as many.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

BYTE = np.dtype(np.int8)
_FOLDS: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name)
    for name in ("add", "sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge", "xor")
}
_FOLDS |= {"and": operator.and_, "or": operator.or_, "not": operator.invert}
_FOLDS |= {"max": np.maximum, "min": np.minimum, "select_n": lambda at, *x: np.choose(at, x)}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_MONOTONE = ("add", "sub", "mul", "neg", "max", "min")  # in each operand, so extreme at the corners


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """`size` rows.

    Attributes:
        kind: "fixed", whose `data` is a NumPy array [size]; "shared", a traced one; "given", an
            array [size, L]; "map", the elementwise function `data` of its operands; "join", its
            operands one after another; "call", the function `data` of whole arrays [..., L], which
            gives a list; or "result", item `data` of such a call.
        weight: Roughly the reads and operations that a row takes if nothing between is stored.
        ends: The least and greatest value of an integer, if they are known.
        narrow: The same rows as bytes, if they fit.
    """

    kind: str
    size: int
    dtype: Any
    data: Any = None
    operands: tuple["Rows", ...] = ()
    weight: int = 1
    ends: tuple[int, int] | None = None
    narrow: "Rows | None" = None


class Rows(NamedTuple):
    """An array of the shape of `places`, whose entries are those rows of `node`."""

    node: Node
    places: np.ndarray

    @property
    def by_lane(self) -> bool:
        return self.node.kind not in ("fixed", "shared")

    @property
    def value(self) -> Any:
        """The array, unless it differs by lane."""
        return self.node.data[self.places]

    def moved(self, move: Callable[[np.ndarray], Any]) -> "Rows":
        return Rows(self.node, np.asarray(move(self.places)))

    def at(self, *where: Any) -> "Rows":
        return Rows(self.node, np.asarray(self.places[where]))


class Graph:
    """Nodes, with operands before their users. Equal nodes are one."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Any, Node] = {}

    def whole(self, node: Node, shape: Sequence[int], key: Any = None) -> Rows:
        """All rows of `node`, or of an earlier one with the same key."""
        if self._known.setdefault(key or node, node) is node:
            self.nodes.append(node)
        return Rows(self._known[key or node], np.arange(node.size).reshape(shape))

    def fixed(self, array: Any) -> Rows:
        array = np.asarray(array)
        bits = np.ascontiguousarray(array.ravel()).view(f"V{array.itemsize}")
        _, first, inverse = np.unique(bits, return_index=True, return_inverse=True)
        values = array.ravel()[first]
        ends = None
        if array.dtype.kind in "biu" and array.size:
            ends = int(values.min()), int(values.max())
        node = Node("fixed", len(values), array.dtype, values, weight=0, ends=ends)
        return self.whole(node, [-1], (array.dtype, values.tobytes())).at(
            inverse.reshape(array.shape)
        )

    def given(self, array: Any, by_lane: bool) -> Rows:
        """If it differs `by_lane`, the array has a last axis of lanes."""
        if not by_lane and not isinstance(array, jax.core.Tracer) and _is_number(array):
            dtype = jax.dtypes.canonicalize_dtype(np.asarray(array).dtype)
            return self.fixed(np.asarray(array, dtype))
        shape = array.shape[: array.ndim - by_lane]
        size = int(np.prod(shape))
        flat = array.reshape(size, *array.shape[len(shape) :])
        return self.whole(Node("given" if by_lane else "shared", size, array.dtype, flat), shape)

    def call(self, function: Any, operands: Sequence[Rows], types: Sequence[Any]) -> list[Rows]:
        called = self.whole(Node("call", 0, None, function, tuple(operands)), [0])
        return [
            self.whole(Node("result", each.size, each.dtype, at, (called,)), each.shape)
            for at, each in enumerate(types)
        ]

    def joined(self, parts: Sequence[Rows], join: Callable[[list[np.ndarray]], Any]) -> Rows:
        """`join` of arrays, for a function that only moves their entries."""
        nodes = list(dict.fromkeys(part.node for part in parts if part.places.size))
        dtype = nodes[0].dtype
        if len(nodes) == 1:
            return Rows(nodes[0], join([part.places for part in parts]))
        if all(node.kind == "fixed" for node in nodes):
            return self.fixed(
                join([x.value if x.places.size else np.empty_like(x.places, dtype) for x in parts])
            )
        ends = list(itertools.accumulate((node.size for node in nodes), initial=0))
        starts = dict(zip(nodes, ends, strict=False))
        operands = tuple(Rows(node, np.arange(node.size)) for node in nodes)
        whole = self.whole(Node("join", ends[-1], dtype, ends, operands), [-1])
        return Rows(whole.node, join([part.places + starts.get(part.node, 0) for part in parts]))

    def apply(self, primitive: Any, dtype: Any, *operands: Rows, **params: Any) -> Rows:
        """An elementwise primitive, whose result has this dtype."""
        shape = np.broadcast_shapes(*(each.places.shape for each in operands))
        parts = [_in_one_part(each) for each in operands]
        parts = [Rows(each.node, np.broadcast_to(each.places, shape)) for each in parts]
        if primitive is lax.convert_element_type_p:
            return self.converted(parts[0], dtype)
        simpler = self._folded(primitive.name, dtype, parts)
        simpler = simpler or self._in_bytes(primitive, dtype, parts, params)
        function = functools.partial(primitive.bind, **params)
        return simpler or self._map((primitive, repr(params)), function, dtype, parts)

    def converted(self, rows: Rows, dtype: Any) -> Rows:
        node, dtype = rows.node, np.dtype(dtype)
        if node.dtype == dtype:
            return rows
        if node.kind == "fixed" and node.ends and dtype.kind in "biuf":
            return self.fixed(rows.value.astype(dtype))
        if node.narrow is not None:
            return self.converted(node.narrow.at(rows.places), dtype)
        convert = functools.partial(lax.convert_element_type, new_dtype=dtype)
        if dtype.kind != "i" or node.dtype not in (np.dtype(bool), BYTE):
            return self._map(dtype, convert, dtype, [rows])
        if dtype == BYTE:
            return self._map(dtype, convert, dtype, [rows], ends=(0, 1))
        narrow = self.converted(Rows(node, np.arange(node.size)), BYTE)
        whole = self._map(dtype, convert, dtype, [narrow], ends=_ends(narrow), narrow=narrow)
        return whole.at(rows.places)

    def _map(self, name: Any, function: Any, dtype: Any, parts: list[Rows], **known: Any) -> Rows:
        """Of operands of one shape."""
        code = np.zeros(parts[0].places.size, int)
        for part in parts:
            code = code * part.node.size + part.places.ravel()
            _, first, code = np.unique(code, return_index=True, return_inverse=True)
        order = np.argsort(first)  # rows keep their order, so that reading them needs no gather
        operands = tuple(Rows(part.node, part.places.ravel()[first[order]]) for part in parts)
        if known.get("narrow") is not None:
            known["narrow"] = operands[0]
        weight = min(1 + sum(part.node.weight for part in parts), 1000)
        node = Node("map", len(first), dtype, function, operands, weight, **known)
        key = name, *((part.node, part.places.tobytes()) for part in operands)
        index = np.argsort(order)[code].reshape(parts[0].places.shape)
        return Rows(self.whole(node, [-1], key).node, index)

    def _folded(self, name: str, dtype: Any, parts: list[Rows]) -> Rows | None:
        """Where constants decide it, or equal operands."""
        if name in ("and", "or", "max", "min") and parts[0].node is parts[1].node:
            return parts[0] if np.array_equal(parts[0].places, parts[1].places) else None
        is_fixed = [_is_foldable(part.node) for part in parts]
        if all(is_fixed) and name in _FOLDS and (name not in ("max", "min") or dtype.kind != "f"):
            with np.errstate(all="ignore"):
                return self.fixed(np.asarray(_FOLDS[name](*(x.value for x in parts)), dtype))
        if name == "mul" and is_fixed[1] and (parts[1].value == 1).all():
            return parts[0] if parts[0].node.dtype == dtype else None
        if name == "select_n" and is_fixed[0] and parts[0].node.dtype == bool:
            test = parts[0].value
            return parts[-1] if test.all() else None if test.any() else parts[1]
        if name in ("and", "or") and dtype.kind == "b" and any(is_fixed):
            flags, other = parts[:: 1 if is_fixed[0] else -1]
            is_neutral = flags.value == (name == "and")
            return other if is_neutral.all() else None if is_neutral.any() else flags
        return None

    def _in_bytes(self, primitive: Any, dtype: Any, parts: list[Rows], params: Any) -> Rows | None:
        """If the integer operands and the result all fit into bytes."""
        name, tests = primitive.name, parts[: primitive.name == "select_n"]
        numbers = parts[len(tests) :]
        kind = numbers[0].node.dtype
        if not _is_number(numbers[0].node) or kind.kind != "i" or kind == BYTE:
            return None
        ranges = [_ends(each) for each in numbers]
        if not all(map(_fits_a_byte, ranges)):
            return None
        if name in _MONOTONE:
            values = [int(_FOLDS[name](*corner)) for corner in itertools.product(*ranges)]
        elif name == "select_n" or name in _COMPARISONS:
            values = list(itertools.chain(*ranges))
        else:
            return None
        if not _fits_a_byte(ends := (min(values), max(values))):
            return None
        narrow = [*tests, *(self.converted(each, BYTE) for each in numbers)]
        key, function = (primitive, repr(params)), functools.partial(primitive.bind, **params)
        if name in _COMPARISONS:
            return self._map(key, function, dtype, narrow)
        return self.converted(self._map(key, function, BYTE, narrow, ends=ends), dtype)


def _is_number(array: Any) -> bool:
    return isinstance(getattr(array, "dtype", BYTE), np.dtype)


def _is_foldable(node: Node) -> bool:
    """Whether it is constant, and NumPy computes with its type as XLA does."""
    is_float = node.kind == "fixed" and node.dtype in (np.float32, np.float64)
    return is_float or (node.kind == "fixed" and node.ends is not None)


def _ends(rows: Rows) -> tuple[int, int]:
    limits = np.iinfo(rows.node.dtype)
    return rows.node.ends or (limits.min, limits.max)


def _fits_a_byte(ends: tuple[int, int]) -> bool:
    return np.iinfo(BYTE).min <= ends[0] and ends[1] <= np.iinfo(BYTE).max


def _in_one_part(rows: Rows) -> Rows:
    """The rows of a join as those of one operand, if they all lie in it."""
    if rows.node.kind != "join":
        return rows
    starts = rows.node.data
    first, last = np.searchsorted(starts, [rows.places.min(), rows.places.max()], "right") - 1
    if first != last:
        return rows
    return _in_one_part(rows.node.operands[first].at(rows.places - starts[first]))
