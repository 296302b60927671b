"""A straight-line program on scalars: storing it, and running it in JAX."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.compiler.rewriting.rounding import true_quotient

BOOL, WORD, INDEX = np.dtype(bool), np.dtype(np.uint32), np.dtype(np.int32)
_MOST_BUILT = 60_000  # nodes, dead ones too
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "select": lax.select,
    "once": computed_once,
    "true_quotient": true_quotient,
}


class Unsuited(Exception):
    """The function is better left as it is."""


class Node(NamedTuple):
    """One scalar.

    Attributes:
        op: The name of an elementwise function of `lax`; "input"; "const"; "table", which looks its
            argument up in the constants `detail`; "test", whether its argument shares a bit with
            the mask `detail`; "key", a pair of words; "once", which is stored; or
            "true_quotient".
        detail: A constant's bytes, an input's place, or a function's static argument.
    """

    op: str
    dtype: Any
    args: tuple[int, ...] = ()
    detail: Any = None


class Nodes:
    """Nodes by number. Equal nodes get one number, and arguments come before their users."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.values: dict[int, Any] = {}  # of the constants
        self.varying: set[int] = set()  # those that depend on an input
        self._numbers: dict[Node, int] = {}

    def add(self, node: Node) -> int:
        if node not in self._numbers:
            if len(self.nodes) >= _MOST_BUILT or _is_narrow_float(node.dtype):
                raise Unsuited
            self._numbers[node] = len(self.nodes)
            if node.op == "input" or not self.varying.isdisjoint(node.args):
                self.varying.add(len(self.nodes))
            self.nodes.append(node)
        return self._numbers[node]

    def constant(self, value: Any, dtype: np.dtype) -> int:
        value = np.asarray(value).astype(dtype)[()]
        if value.dtype.kind == "f" and 0 < abs(value) < np.finfo(dtype).tiny:
            raise Unsuited  # XLA keeps a subnormal when compiling, and reads 0 when running
        number = self.add(Node("const", dtype, (), value.tobytes()))
        self.values[number] = value
        return number

    def live(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that the outputs need, in order."""
        needed = set(outputs)
        for number in reversed(range(len(self.nodes))):
            if number in needed:
                needed.update(self.nodes[number].args)
        return sorted(needed)

    def run(self, numbers: Iterable[int], inputs: Sequence[Any]) -> dict[int, Any]:
        """The values of these live nodes, as JAX scalars."""
        done = dict(self.values)
        for number in numbers:
            node = self.nodes[number]
            if node.op == "input":
                done[number] = (
                    inputs[node.detail[0]][node.detail[1]]
                    if node.detail[1]
                    else inputs[node.detail[0]]
                )
            elif node.op in ("div", "rem") and self._is_folded_by_xla(node):
                done[number] = _without_traps(node.op, *(done[arg] for arg in node.args))
            elif node.op != "const":
                done[number] = _run(node, *(done[arg] for arg in node.args))
        return done

    def _is_folded_by_xla(self, division: Node) -> bool:
        """Whether XLA will divide these integers while it compiles, by a value not known here."""
        is_unknown = division.args[1] not in self.values
        return division.dtype.kind in "iu" and is_unknown and self.varying.isdisjoint(division.args)


def _without_traps(op: str, dividend: Any, divisor: Any) -> Any:
    """What XLA gives at run time. Its compiler crashes on a divisor of 0, or an overflow."""
    ones = ~jnp.zeros_like(divisor)
    is_zero, negates = divisor == 0, (divisor == ones) & (ones < 0)
    result = getattr(lax, op)(dividend, jnp.where(is_zero | negates, 1, divisor))
    if op == "rem":
        return jnp.where(is_zero, dividend, result)
    return jnp.where(is_zero, ones, jnp.where(negates, -result, result))


def _is_narrow_float(dtype: np.dtype | None) -> bool:
    """XLA computes these in float32, and an array operation rounds less often than its scalars."""
    return dtype is not None and dtype.kind not in "biu" and dtype.itemsize < 4


def _run(node: Node, *args: Any) -> Any:
    if node.op == "test":
        return lax.ne(lax.bitwise_and(args[0], np.uint32(node.detail)), np.uint32(0))
    if node.op == "table":
        table = jnp.asarray(np.frombuffer(node.detail, node.dtype))
        return table.at[computed_once(args[0]).astype(WORD)].get(mode="promise_in_bounds")
    if node.op in ("convert_element_type", "bitcast_convert_type"):
        return getattr(lax, node.op)(*args, node.dtype)
    function = _FUNCTIONS.get(node.op) or getattr(lax, node.op)
    return function(*args) if node.detail is None else function(*args, node.detail)
