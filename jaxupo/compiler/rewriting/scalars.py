"""Simplifying a program on scalars while it is built."""

import collections
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax.lax import RoundingMethod

from jaxupo.compiler.rewriting.nodes import BOOL, INDEX, WORD, Node, Nodes, Unsuited
from jaxupo.compiler.rewriting.rounding import has_exact_reciprocal

_FEW = 4  # selects that cost less than a gather
_FEW_WORDS = 16  # likewise, tests of a word
_MOST_JOINED = 256  # conditions that are kept as a set

_FOLDS: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name)
    for name in ("add", "sub", "mul", "eq", "ne", "lt", "le", "gt", "ge")
}
_FOLDS |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert}
_FOLDS |= {"max": np.maximum, "min": np.minimum, "neg": np.negative, "abs": np.abs}
_FOLDS |= {"floor": np.floor, "ceil": np.ceil, "sign": np.sign}
_COMMUTING = {"add", "mul", "and", "or", "xor", "eq", "ne", "max", "min"}


def _check_cast(value: Any, dtype: np.dtype) -> None:
    """XLA saturates a float that does not fit an integer type, except while it compiles."""
    if value.dtype.kind == "f" and dtype.kind in "iu":
        limits = np.iinfo(dtype)
        if not limits.min - 1 < float(value) < limits.max + 1:
            raise Unsuited


class Program(Nodes):
    """Each operation gives the simplest node that it can find for its result."""

    def __init__(self) -> None:
        super().__init__()
        self._parts: dict[tuple[str, int], frozenset[int]] = {}  # of each "and" and "or"
        self._joined: dict[tuple[str, frozenset[int]], int] = {}

    def apply(self, op: str, dtype: np.dtype, *args: int, detail: Any = None) -> int:
        is_ordered = op in ("max", "min") and dtype.kind == "f"  # a tie of 0 and −0 may go by order
        if op in _COMMUTING and not is_ordered:  # a constant goes last
            args = tuple(sorted(args, key=lambda arg: (arg in self.values, arg)))
        node = Node(op, dtype, args, detail)
        if node in self._numbers:
            return self._numbers[node]
        simpler = self._folded(node) if all(arg in self.values for arg in args) else None
        simpler = self._simplified(node) if simpler is None else simpler
        if simpler is None:
            simpler = self._join(node) if op in ("and", "or") else self.add(node)
        self._numbers[node] = simpler
        return self._numbers[node]

    def select(self, test: int, yes: int, no: int) -> int:
        return self.apply("select", self.nodes[yes].dtype, test, yes, no)

    def convert(self, number: int, dtype: np.dtype) -> int:
        return self.apply("convert_element_type", dtype, number)

    def with_constant(self, op: str, number: int, value: Any, dtype: np.dtype | None = None) -> int:
        """`op` of a node and a plain value. The result has the node's dtype unless one is given."""
        own = self.nodes[number].dtype
        return self.apply(op, dtype or own, number, self.constant(value, own))

    def reduce(self, op: str, dtype: np.dtype, terms: Iterable[int]) -> int:
        """`op` over the terms, of which there must be one. Bits of one word are counted at once."""
        terms = list(terms)
        if op == "add" and dtype.kind == "f":  # the sign of a sum of zeros depends on its order
            terms = [term for term in terms if not self._is_zero(term)] or [self.constant(0, dtype)]
        if op == "or" and dtype == WORD and (packed := self._word_by_conditions(terms)) is not None:
            return packed
        masks: dict[int, int] = collections.defaultdict(int)
        others = []
        for term in terms:
            word, mask = self._as_bit(term) if op == "add" and dtype.itemsize >= 4 else (0, 0)
            if mask and not masks[word] & mask:
                masks[word] |= mask
            else:
                others.append(term)
        for word, mask in masks.items():
            count = self.apply("population_count", WORD, self.with_constant("and", word, mask))
            is_one = mask.bit_count() == 1
            count = (
                self.apply("test", BOOL, word, detail=mask)
                if is_one
                else self.convert(count, INDEX)
            )
            others.append(self.convert(count, dtype))
        combine = functools.partial(self.apply, op, dtype)
        while dtype == BOOL and len(others) > _FEW:  # LLVM is slow on long chains of logic
            others = [
                functools.reduce(combine, others[at : at + 2]) for at in range(0, len(others), 2)
            ]
        return functools.reduce(combine, others)

    def lookup(self, options: Sequence[int], index: int) -> int:
        """`options[index]`, for an int32 index that is in range."""
        if index in self.values:
            return options[self.values[index]]
        usual = collections.Counter(options).most_common(1)[0][0]
        others = [at for at, option in enumerate(options) if option != usual]
        dtype, is_constant = self.nodes[usual].dtype, all(o in self.values for o in options)
        if (
            is_constant
            and dtype == BOOL
            and len(others) > 1
            and len({at // 32 for at in others}) <= _FEW_WORDS
        ):
            return self.apply("xor", BOOL, self._is_among(index, others), usual)
        if is_constant and len(others) > _FEW:
            table = np.array([self.values[option] for option in options], dtype)
            return self.add(Node("table", dtype, (index,), table.tobytes()))
        for at in others:
            usual = self.select(self.with_constant("eq", index, at, BOOL), options[at], usual)
        return usual

    def _join(self, node: Node) -> int:
        """The same parts in another order are one node. Quantifiers give many such."""
        parts = frozenset().union(*(self._parts.get((node.op, arg), [arg]) for arg in node.args))
        if len(parts) > _MOST_JOINED:
            return self.add(node)
        if (node.op, parts) not in self._joined:
            self._joined[node.op, parts] = number = self.add(node)
            self._parts[node.op, number] = parts
        return self._joined[node.op, parts]

    def _is_among(self, index: int, places: list[int]) -> int:
        tests = []
        for word in sorted({at // 32 for at in places}):
            place = self.convert(self.with_constant("sub", index, 32 * word), WORD)
            # XLA defines a shift by 32 or more as 0, which covers the other words.
            bit = self.apply("shift_left", WORD, self.constant(1, WORD), place)
            mask = sum(1 << at % 32 for at in places if at // 32 == word)
            tests.append(self.apply("test", BOOL, bit, detail=mask))
        return self.reduce("or", BOOL, tests)

    def _word_by_conditions(self, terms: list[int]) -> int | None:
        """The union of single bits, if fewer conditions than bits decide it, as in a legal mask."""
        needing: dict[int, int] = collections.defaultdict(int)  # for each condition, those bits
        whole, joints = 0, set()
        for term in terms:
            node = self.nodes[term]
            if term in self.values:
                bit, waiting = int(self.values[term]), []
            elif (
                node.op == "select"
                and self.values.get(node.args[2]) == 0
                and node.args[1] in self.values
            ):
                bit, waiting = int(self.values[node.args[1]]), [node.args[0]]
            elif (
                node.op == "select"
                and self.values.get(node.args[1]) == 0
                and node.args[2] in self.values
            ):
                bit, waiting = (
                    int(self.values[node.args[2]]),
                    [self.apply("not", BOOL, node.args[0])],
                )
            else:
                return None
            if whole & bit:
                return None
            whole |= bit
            while waiting:
                if self.nodes[part := waiting.pop()].op == "and":
                    joints.add(part)
                    waiting += self.nodes[part].args
                else:
                    needing[part] |= bit
        if len(needing) >= len(terms) + len(joints) // 2:
            return None
        word = everything = self.constant(whole, WORD)
        for condition, bits in needing.items():
            allowed = self.select(condition, everything, self.constant(whole & ~bits, WORD))
            word = self.apply("and", WORD, word, allowed)
        return word

    def _as_bit(self, number: int) -> tuple[int, int]:
        """The word and the mask, if the node is one bit of a word as a number. Otherwise 0, 0."""
        node = self.nodes[number]
        while node.op == "convert_element_type":
            node = self.nodes[node.args[0]]
        is_bit = node.op == "test" and node.detail.bit_count() == 1
        return (node.args[0], node.detail) if is_bit else (0, 0)

    def _folded(self, node: Node) -> int | None:
        values = [self.values[arg] for arg in node.args]
        is_plain = all(value.dtype.kind in "biuf" for value in values)
        if node.op == "sign" and values[0] == 0 and np.signbit(values[0]):
            raise Unsuited  # XLA gives 0 when compiling, and −0 when running
        if node.op in ("max", "min") and values[0] == values[1]:  # −0 is less than 0
            return node.args[bool(np.signbit(values[0])) == (node.op == "max")]
        with np.errstate(all="ignore"):
            if node.op == "convert_element_type":
                _check_cast(values[0], node.dtype)
                return self.constant(values[0], node.dtype)
            if node.op == "round" and node.detail == RoundingMethod.TO_NEAREST_EVEN:
                return self.constant(np.rint(values[0]), node.dtype)
            if node.op in _FOLDS and is_plain:
                return self.constant(_FOLDS[node.op](*values), node.dtype)
            if node.op == "div" and node.dtype.kind == "f":
                return self.constant(values[0] / values[1], node.dtype)
            if (
                node.op in ("shift_left", "shift_right_logical")
                and 0 <= values[1] < 32
                and node.dtype == WORD
            ):
                shift = operator.lshift if node.op == "shift_left" else operator.rshift
                return self.constant(shift(*values), node.dtype)
        return None

    def _simplified(self, node: Node) -> int | None:
        op, dtype, args = node.op, node.dtype, node.args
        first, last = self.nodes[args[0]], self.values.get(args[-1])
        if op == "select":
            return self._simpler_select(*args)
        if op == "convert_element_type":
            if first.op == op and self.nodes[first.args[0]].dtype == BOOL:
                return self.convert(first.args[0], dtype)
            return args[0] if first.dtype == dtype else None
        if op == "not" and first.op == "not":
            return first.args[0]
        if op in ("and", "or", "max", "min") and args[0] == args[1]:
            return args[0]
        if (
            op == "or"
            and first.op == self.nodes[args[1]].op == "test"
            and first.args == self.nodes[args[1]].args
        ):
            return self.apply(
                "test", BOOL, *first.args, detail=first.detail | self.nodes[args[1]].detail
            )
        if op in ("add", "sub", "mul", "div") and dtype.kind == "f":
            return self._float_arithmetic(node, last)
        return None if last is None or len(args) != 2 else self._simpler_with(node, last)

    def _float_arithmetic(self, node: Node, value: Any) -> int | None:
        """Keeps to IEEE 754 where XLA would not. `value` is the second argument, if constant."""
        op, dtype, (number, other) = node.op, node.dtype, node.args
        zero = self.constant(0, dtype)
        if op in ("add", "sub") and value == 0:
            if np.signbit(value) == (op == "add") or self._whole_kind(number):
                return number
            return self.select(self.apply("eq", BOOL, number, zero), zero, number)  # −0 + 0 is 0
        if op in ("mul", "div") and value == 1:
            return number
        if op == "div" and value is not None and not has_exact_reciprocal(value):
            return self.apply("true_quotient", dtype, number, other)
        if op == "mul" and value == 0 and self._whole_kind(number) in ("b", "u"):
            return other
        if op == "mul" and (value is None or not 0 < value < np.inf):
            for flag, factor in (node.args, node.args[::-1]):
                if self._whole_kind(flag) == "b":  # XLA would give 0 for false times NaN, or −1
                    test, one = self.nodes[flag].args[0], self.constant(1, dtype)
                    return self.apply("mul", dtype, self.select(test, one, zero), factor)
        return None

    def _simpler_with(self, node: Node, value: Any) -> int | None:
        """For an operation whose second argument is the constant `value`."""
        op, (number, constant) = node.op, node.args
        own = self.nodes[number]
        if op == "ne" and value == 0 and self._whole_kind(number) == "b":
            return own.args[0]
        if own.dtype == BOOL and op in ("eq", "ne", "xor"):
            return number if bool(value) == (op == "eq") else self.apply("not", BOOL, number)
        if own.dtype == BOOL and op in ("and", "or"):
            return number if bool(value) == (op == "and") else constant
        if value == 0 and (op in ("add", "sub", "or", "xor") or op.startswith("shift")):
            return number
        if op in ("div", "rem") and node.dtype.kind in "iu" and int(value) in (0, -1):
            return self._trapping_division(node, int(value))
        if value == 1 and op in ("mul", "div"):
            return number
        if value == 0 and op in ("and", "mul"):
            return constant
        if (
            op == "ne"
            and value == 0
            and own.op == "and"
            and own.dtype == WORD
            and own.args[1] in self.values
        ):
            return self.apply("test", BOOL, own.args[0], detail=int(self.values[own.args[1]]))
        return self._below_on_bits(own, value) if op == "lt" and own.op == "mul" else None

    def _trapping_division(self, node: Node, divisor: int) -> int:
        """What XLA defines for an integer divided by 0 or −1. Folding it may crash the compiler."""
        if divisor == 0:
            return node.args[0] if node.op == "rem" else self.constant(-1, node.dtype)
        if node.op == "rem":
            return self.constant(0, node.dtype)
        return self.apply("neg", node.dtype, node.args[0])

    def _below_on_bits(self, scaled: Node, limit: Any) -> int | None:
        """`hashing.unit_interval(bits) < limit` without the float, and folded if it is certain."""
        shifted = self.nodes[scaled.args[0]]
        for dtype in (np.float32, INDEX):
            if (shifted.op, shifted.dtype) != ("convert_element_type", dtype):
                return None
            shifted = self.nodes[shifted.args[0]]
        if (shifted.op, shifted.dtype) != ("shift_right_logical", WORD) or np.isnan(limit):
            return None
        if [self.values.get(node.args[1]) for node in (scaled, shifted)] != [2.0**-24, 8]:
            return None
        steps = np.ceil(np.clip(limit, 0, 1) * 2**24)
        if steps in (0, 2**24):
            return self.constant(steps > 0, BOOL)
        return self.with_constant("lt", shifted.args[0], int(steps) << 8, BOOL)

    def _simpler_select(self, test: int, yes: int, no: int) -> int | None:
        if test in self.values or yes == no:
            return yes if self.values.get(test) else no
        if self.nodes[test].op == "not":
            return self.select(self.nodes[test].args[0], no, yes)
        if self.nodes[yes].dtype != BOOL:
            return None
        # Logic on masks is the cheaper, and folds further.
        negated = self.apply("not", BOOL, test)
        if yes in self.values:
            return (
                self.apply("or", BOOL, test, no)
                if self.values[yes]
                else self.apply("and", BOOL, negated, no)
            )
        if no in self.values:
            return (
                self.apply("or", BOOL, negated, yes)
                if self.values[no]
                else self.apply("and", BOOL, test, yes)
            )
        return None

    def _whole_kind(self, number: int) -> str | None:
        """The kind of boolean or integer that the node was converted from: it is finite, not −0."""
        node = self.nodes[number]
        kind = self.nodes[node.args[0]].dtype.kind if node.op == "convert_element_type" else "f"
        return None if kind == "f" else kind

    def _is_zero(self, number: int) -> bool:
        """Whether a float is 0 or −0, whatever the inputs are."""
        node = self.nodes[number]
        if node.op == "mul" and self._whole_kind(node.args[0]):
            number = node.args[1]
        return bool(self.values.get(number) == 0)
