"""Counting the work in a program that XLA has compiled for a GPU, from its text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"= (\(.*?\)|\S+) ([\w-]+)\(")


class Work(NamedTuple):
    """Kernels and copies that are launched, and values that the host must wait for."""

    launches: float
    waits: float


class Instruction(NamedTuple):
    shape: str
    op: str
    text: str

    def called(self, role: str) -> list[str]:
        found = re.search(rf"{role}=(\{{[^}}]*\}}|[%\w.-]+)", self.text)
        return re.findall(r"[\w.-]+", found[1]) if found else []

    def passes(self) -> int | None:
        """Of a loop, if XLA knows them."""
        found = re.search(r'known_trip_count\\?":\{\\?"n\\?":\\?"(\d+)', self.text)
        return int(found[1]) if found else None

    def size(self) -> int:
        shapes = re.findall(r"\[([\d,]*)\]", self.shape)
        return max((math.prod(map(int, filter(None, s.split(",")))) for s in shapes), default=0)


class Program:
    def __init__(self, text: str) -> None:
        self._bodies: dict[str, list[Instruction]] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            found = ((_INSTRUCTION.search(line), line) for line in body.splitlines())
            self._bodies[name] = [Instruction(m[1], m[2], line) for m, line in found if m]
            if is_entry:
                self._entry = name

    def work(self, passes: int) -> Work:
        """In one run, where each loop of unknown length makes this many passes."""
        return self._work([self._entry], passes)

    def unknowns(self) -> int:
        """The conditionals, and the loops of unknown length."""
        return sum(
            each.op == "conditional" or (each.op == "while" and each.passes() is None)
            for body in self._bodies.values()
            for each in body
        )

    def copies_in_loops(self, size: int) -> int:
        """Of arrays with at least this many entries."""
        inside = self._inside(self._entry, False)
        return sum(each.op == "copy" and each.size() >= size for each in inside)

    def _inside(self, name: str, in_loop: bool) -> Iterator[Instruction]:
        for each in self._bodies[name]:
            if in_loop:
                yield each
            for called in each.called("(?:body|calls|to_apply|branch_computations)"):
                yield from self._inside(called, in_loop or each.op == "while")

    def _work(self, names: list[str], passes: int) -> Work:
        parts = [self._own(each, passes) for name in names for each in self._bodies[name]]
        return Work(sum(part.launches for part in parts), sum(part.waits for part in parts))

    def _own(self, each: Instruction, passes: int) -> Work:
        if each.op == "while":
            body, known = self._work(each.called("body"), passes), each.passes()
            if known is not None:  # the host counts, and does not run the condition
                return Work(known * body.launches, known * body.waits)
            test = self._work(each.called("condition"), passes)
            launches = passes * body.launches + (passes + 1) * test.launches
            return Work(launches, passes * body.waits + passes + 1)
        if each.op == "conditional":
            dearest = max(self._work([name], passes) for name in each.called("branch_computations"))
            return Work(dearest.launches, dearest.waits + 1)
        if each.op == "call":
            return self._work(each.called("to_apply"), passes)
        return Work(each.op not in _FREE and not each.op.endswith("-done"), 0)
