"""Checks on the lists that describe an instance. Scalars are checked by `jaxupo.problem.checks`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxupo import BitSet, JaxupoError
from jaxupo.errors import unknown_name
from jaxupo.problem import checks

Item = TypeVar("Item")

MAX_CELLS = 256  # steps are unrolled over cells, so compile time grows with their number


def _is_list(values: Any) -> bool:
    is_array = isinstance(values, np.ndarray | jax.Array) and values.ndim > 0
    return is_array or isinstance(values, list | tuple | range | set)


def given(value: Any, default: Any) -> Any:
    """`value`, or `default` if it is None."""
    return default if value is None else value


def repeated(pattern: Sequence[Item], length: int) -> list[Item]:
    """The paper's list, cut or repeated to fit an instance of another size."""
    return [pattern[place % len(pattern)] for place in range(length)]


def repeated_indices(pattern: Sequence[int], period: int, size: int) -> list[int]:
    """The paper's indices, copied to each block of `period` and cut at `size`."""
    return [index for index in range(size) if index % period in pattern]


def repeated_pairs(pattern: Sequence[Sequence[int]], period: int, size: int) -> list[list[int]]:
    """The paper's pairs, copied to each block of `period` and cut at `size`."""
    copies = ([start + i, start + j] for start in range(0, size, period) for i, j in pattern)
    return [pair for pair in copies if max(pair) < size]


def area(**sides: Any) -> list[int]:
    """The sides as whole numbers, whose product is at most MAX_CELLS."""
    lengths = [checks.whole_number(name, side, 1, MAX_CELLS) for name, side in sides.items()]
    if math.prod(lengths) > MAX_CELLS:
        raise JaxupoError(
            f"{' × '.join(sides)} is {math.prod(lengths)}. Make it at most {MAX_CELLS}."
        )
    return lengths


def index(name: str, value: Any, size: int) -> int:
    """A whole number from 0 to size − 1."""
    return checks.whole_number(name, value, 0, size - 1)


def choice(name: str, value: Any, options: Sequence[str]) -> int:
    """The place of `value` among the words in `options`."""
    if not isinstance(value, str) or value not in options:
        raise unknown_name(name, value, options)
    return options.index(value)


def items(
    name: str, values: Any, check: Callable[[str, Any], Item], length: int | None = None
) -> list[Item]:
    """`values` as a list, each item passed through `check(name, item)`."""
    if not _is_list(values):
        raise JaxupoError(f"{name} must be a list, not {values!r}.")
    if length is not None and len(values) != length:
        raise JaxupoError(f"{name} must have {length} items, not {len(values)}.")
    return [check(f"{name}[{place}]", value) for place, value in enumerate(values)]


def each(name: str, values: Any, check: Callable[[str, Any], Item], length: int) -> list[Item]:
    """Like `items`, but a single value stands for all of them."""
    if _is_list(values):
        return items(name, values, check, length)
    return [check(name, values)] * length


def rates(name: str, values: Any, length: int, default: Sequence[float] = ()) -> list[Any]:
    """Probabilities, from a list or from one for all. None repeats `default`, if there is one."""
    if values is None and default:
        return repeated(default, length)
    return each(name, values, checks.probability, length)


def distribution(name: str, values: Any, length: int) -> list[Any]:
    """A list of probabilities that sum to 1."""
    shares = items(name, values, checks.probability, length)
    if not any(map(checks.is_traced, shares)) and abs(sum(shares) - 1) > 1e-5:
        raise JaxupoError(f"{name} must sum to 1, not {sum(shares):g}.")
    return shares


def choices(name: str, values: Any, options: Sequence[str], length: int) -> list[int]:
    """The places of words among `options`, from a list or from one word for all."""
    return each(name, values, lambda at, value: choice(at, value, options), length)


def indices(name: str, values: Any, size: int, length: int | None = None) -> list[int]:
    """A list of whole numbers from 0 to size − 1."""
    return items(name, values, lambda at, value: index(at, value, size), length)


def members(name: str, values: Any, allowed: Sequence[int], kind: str) -> list[int]:
    """A list of whole numbers, each of which is in `allowed`."""
    chosen = items(name, values, checks.whole_number)
    for value in chosen:
        if value not in allowed:
            raise JaxupoError(f"{name} holds {value}. Choose among the {kind}: {list(allowed)}.")
    return chosen


def bit_set(name: str, values: Any, size: int) -> BitSet:
    """The set of the listed indices."""
    return BitSet.from_indices(size, indices(name, values, size))


def pairs(name: str, values: Any, size: int) -> list[list[int]]:
    """A list of [i, j], each from 0 to size − 1."""
    return items(name, values, lambda at, pair: indices(at, pair, size, length=2))


def sources(links: Sequence[Sequence[int]], size: int) -> list[set[int]]:
    """For each j, every i for which [i, j] is a link."""
    return [{i for i, j in links if j == target} for target in range(size)]


def places(name: str, values: Any, lengths: Sequence[int]) -> list[list[int]]:
    """A list of [row, position], in rows of the given lengths."""

    def place(at: str, pair: Any) -> list[int]:
        row, position = items(at, pair, checks.whole_number, length=2)
        row = index(f"{at}[0]", row, len(lengths))
        return [row, index(f"{at}[1]", position, lengths[row])]

    return items(name, values, place)
