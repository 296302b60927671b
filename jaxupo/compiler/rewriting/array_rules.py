"""JAX's primitives on NumPy arrays whose entries are nodes of a `scalars.Program`.

A rule takes the program, the type of the result, the arrays, and the primitive's parameters.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxupo.compiler.hints import MARK, Hint
from jaxupo.compiler.rewriting.nodes import BOOL, INDEX, Unsuited
from jaxupo.compiler.rewriting.origins import ELEMENTWISE
from jaxupo.compiler.rewriting.scalars import Program

_REDUCERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_SHARED_FROM = 64  # entries, from which equal ones are found first


def each(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    """`function` of each entry of the broadcast arrays."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    rows, places = np.stack([np.broadcast_to(x, shape).ravel() for x in arrays], axis=1), None
    if len(rows) >= _SHARED_FROM:
        code = np.zeros(len(rows), int)
        for column in rows.T:
            _, first, code = np.unique(code << 24 | column, return_index=True, return_inverse=True)
        rows, places = rows[first], code
    results = np.array(list(itertools.starmap(function, rows.tolist())), int)
    return (results if places is None else results[places]).reshape(shape)


def elementwise(
    program: Program, name: str, dtype: Any, args: list[np.ndarray], params: dict[str, Any]
) -> np.ndarray:
    if name not in ELEMENTWISE or params.get("accuracy") or params.get("out_dtype"):
        raise Unsuited
    if name in ("add", "sub"):  # XLA drops a term that is 0 throughout, which keeps a −0
        for kept, term in [args, args[::-1]][: 2 if name == "add" else 1]:
            if all(program.values.get(number) == 0 for number in term.flat):
                return np.broadcast_to(kept, np.broadcast_shapes(kept.shape, term.shape))
    detail = params.get("y", params.get("rounding_method"))
    return each(functools.partial(program.apply, name, dtype, detail=detail), *args)


def _dtype(program: Program, array: np.ndarray) -> np.dtype:
    if not array.size or (dtype := program.nodes[array.flat[0]].dtype) is None:
        raise Unsuited
    return dtype


def _along(function: Callable[[list[int]], int], array: np.ndarray, axes: Sequence[int]) -> Any:
    """`function` of the entries along `axes`, which are removed."""
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = moved.shape[: array.ndim - len(axes)]
    if not array.size:
        raise Unsuited
    rows = moved.reshape(math.prod(shape), -1).tolist()
    return np.array(list(map(function, rows)), int).reshape(shape)


def _reduce(op: str, program: Program, result: Any, x: np.ndarray, *, axes: Any, **_: Any) -> Any:
    return _along(functools.partial(program.reduce, op, _dtype(program, x)), x, axes)


def _running(
    op: str, program: Program, result: Any, x: np.ndarray, *, axis: int, reverse: bool
) -> Any:
    combine, order = functools.partial(program.apply, op, _dtype(program, x)), -1 if reverse else 1
    return np.apply_along_axis(
        lambda row: list(itertools.accumulate(row.tolist()[::order], combine))[::order], axis, x
    )


def _extreme(
    beats: str, program: Program, result: Any, x: np.ndarray, *, axes: Any, **_: Any
) -> Any:
    """The first index of the best entry. NaN beats every number, as in JAX."""
    is_float = _dtype(program, x).kind == "f"

    def first_best(row: list[int]) -> int:
        best, place = row[0], program.constant(0, result.dtype)
        for at, entry in enumerate(row[1:], 1):
            wins = program.apply(beats, BOOL, entry, best)
            if is_float:
                wins = program.apply("or", BOOL, wins, program.apply("ne", BOOL, entry, entry))
                wins = program.apply("and", BOOL, wins, program.apply("eq", BOOL, best, best))
            best = program.select(wins, entry, best)
            place = program.select(wins, program.constant(at, result.dtype), place)
        return place

    return _along(first_best, x, axes)


def _product(
    program: Program, result: Any, a: Any, b: Any, *, dimension_numbers: Any, **_: Any
) -> Any:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    if (
        result.dtype.kind not in "iuf"
        or result.size * math.prod(a.shape[at] for at in summed_a) > 1 << 18
    ):
        raise Unsuited

    def as_matrices(x: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        shape = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        x = each(lambda number: program.convert(number, result.dtype), x)
        return x.transpose(*batch, *free, *summed).reshape(shape)

    left, right = as_matrices(a, batch_a, summed_a), as_matrices(b, batch_b, summed_b)
    terms = each(
        functools.partial(program.apply, "mul", result.dtype), left[:, :, None], right[:, None]
    )
    return _reduce("add", program, result, terms, axes=[3]).reshape(result.shape)


def _select(program: Program, result: Any, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if _dtype(program, which) == BOOL:
        return each(program.select, which, cases[-1], cases[0])
    return each(
        lambda at, *options: program.lookup(options, program.convert(at, INDEX)), which, *cases
    )


def _clamped(program: Program, start: int, last: int) -> int:
    """As int32, from 0 to `last`."""
    limit = min(last, np.iinfo(program.nodes[start].dtype).max)
    inside = program.with_constant("min", program.with_constant("max", start, 0), limit)
    return program.convert(inside, INDEX) if last else program.constant(0, INDEX)


def _window(program: Program, x: np.ndarray, starts: Sequence[int], sizes: Sequence[int]) -> Any:
    """The slice at these nodes, which is moved in if it sticks out."""
    starts = [
        _clamped(program, *each)
        for each in zip(starts, np.subtract(x.shape, sizes).tolist(), strict=True)
    ]
    known: list[Any] = [program.values.get(start) for start in starts]
    if None not in known:
        return x[tuple(slice(at, at + size) for at, size in zip(known, sizes, strict=True))]
    windows = np.lib.stride_tricks.sliding_window_view(x, sizes)
    windows, index = (
        windows[tuple(slice(None) if at is None else at for at in known)],
        program.constant(0, INDEX),
    )
    for start, count in zip(
        (s for s in starts if s not in program.values), windows.shape, strict=False
    ):
        index = program.apply("add", INDEX, program.with_constant("mul", index, count), start)
    return _along(lambda options: program.lookup(options, index), windows.reshape(-1, *sizes), [0])


def _gather(
    program: Program, result: Any, x: np.ndarray, indices: np.ndarray, **params: Any
) -> Any:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    if not result.size:
        return np.zeros(result.shape, int)
    windows = []
    for at in np.ndindex(indices.shape[:-1]):
        given = dict(zip(numbers.start_index_map, indices[at].tolist(), strict=True))
        batched = zip(
            numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
        )
        fixed = dict.fromkeys(range(x.ndim), 0) | {axis: at[own] for axis, own in batched}
        starts = [
            given[axis] if axis in given else program.constant(fixed[axis], INDEX) for axis in fixed
        ]
        windows.append(np.asarray(_window(program, x, starts, sizes)))
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            fill = program.constant(params["fill_value"], _dtype(program, x))
            for axis, start in given.items():
                inside = program.convert(
                    _clamped(program, start, x.shape[axis] - sizes[axis]),
                    program.nodes[start].dtype,
                )
                windows[-1] = each(
                    program.select,
                    np.array(program.apply("eq", BOOL, start, inside)),
                    windows[-1],
                    np.array(fill),
                )
    offsets = numbers.offset_dims
    stacked = np.reshape(windows, (*indices.shape[:-1], *(result.shape[axis] for axis in offsets)))
    return np.moveaxis(stacked, range(-len(offsets), 0), offsets)


def _overlay(
    program: Program,
    x: np.ndarray,
    window: np.ndarray,
    starts: Sequence[int],
    op: str | None,
    clips: bool,
) -> np.ndarray:
    """`window` put into `x`, or combined by `op`. One that sticks out is moved in, or dropped."""
    places, x = [], x.copy()
    for start, last in zip(starts, np.subtract(x.shape, window.shape).tolist(), strict=True):
        start = _clamped(program, start, last) if clips else start
        reachable = range(min(last, np.iinfo(program.nodes[start].dtype).max) + 1)
        tests = ((at, program.with_constant("eq", start, at, BOOL)) for at in reachable)
        places.append([(at, test) for at, test in tests if program.values.get(test, True)])
    if math.prod(map(len, places)) * window.size > 1 << 14:
        raise Unsuited
    for place in itertools.product(*places):
        here = program.reduce("and", BOOL, [program.constant(True, BOOL), *(t for _, t in place)])
        part = tuple(
            slice(at, at + size) for (at, _), size in zip(place, window.shape, strict=True)
        )
        new = (
            window
            if op is None
            else each(functools.partial(program.apply, op, _dtype(program, x)), x[part], window)
        )
        x[part] = each(program.select, np.array(here), new, x[part])
    return x


def _update(program: Program, result: Any, x: np.ndarray, update: np.ndarray, *starts: Any) -> Any:
    return _overlay(program, x, update, list(map(int, starts)), None, clips=True)


def _scatter(
    op: str | None, program: Program, result: Any, x: Any, indices: Any, updates: Any, **params: Any
) -> Any:
    numbers, clips = params["dimension_numbers"], params["mode"] == lax.GatherScatterMode.CLIP
    applies_function = op is None and params["update_jaxpr"] is not None
    if applies_function or numbers.operand_batching_dims or (op == "add" and result.dtype == BOOL):
        raise Unsuited
    axes = numbers.update_window_dims
    updates, zero = np.moveaxis(updates, axes, range(-len(axes), 0)), program.constant(0, INDEX)
    for at in np.ndindex(indices.shape[:-1]):
        given = dict(zip(numbers.scatter_dims_to_operand_dims, indices[at].tolist(), strict=True))
        window = np.expand_dims(updates[at], numbers.inserted_window_dims)
        x = _overlay(
            program, x, window, [given.get(axis, zero) for axis in range(x.ndim)], op, clips
        )
    return x


def _pad(
    program: Program, result: Any, x: np.ndarray, filler: np.ndarray, *, padding_config: Any
) -> Any:
    padded, kept, places = np.full(result.shape, filler), [], []
    for size, total, (before, _, between) in zip(
        x.shape, result.shape, padding_config, strict=True
    ):
        targets = before + (between + 1) * np.arange(size)
        kept.append(np.flatnonzero((targets >= 0) & (targets < total)))
        places.append(targets[kept[-1]])
    padded[np.ix_(*places)] = x[np.ix_(*kept)]
    return padded


def _iota(program: Program, result: Any, *, dimension: int, **_: Any) -> np.ndarray:
    numbers = [program.constant(at, result.dtype) for at in range(result.shape[dimension])]
    return _broadcast(np.array(numbers, int), shape=result.shape, broadcast_dimensions=[dimension])


def _bitcast(program: Program, result: Any, x: np.ndarray, **_: Any) -> np.ndarray:
    if result.shape != x.shape or result.dtype.kind not in "iuf":
        raise Unsuited
    return each(functools.partial(program.apply, "bitcast_convert_type", result.dtype), x)


def _mark(program: Program, result: Any, x: np.ndarray, *, hint: Hint) -> np.ndarray:
    once = functools.partial(program.apply, "once", result.dtype)
    return each(once, x) if hint is Hint.DEAR else x


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# These only move entries, and take no program and no type.
MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "stop_gradient", "reshard", "pvary"), lambda x, **_: x),
    MARK.name: lambda x, hint: x,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


def _moving(move: Callable[..., Any]) -> Callable[..., Any]:
    return lambda program, result, *arrays, **params: move(*arrays, **params)


RULES: dict[str, Callable[..., Any]] = {
    **{name: _moving(move) for name, move in MOVES.items()},
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _REDUCERS.items()},
    **{f"cum{name}": functools.partial(_running, op) for name, op in _REDUCERS.items()},
    MARK.name: _mark,
    "argmax": functools.partial(_extreme, "gt"),
    "argmin": functools.partial(_extreme, "lt"),
    "bitcast_convert_type": _bitcast,
    "dot_general": _product,
    "dynamic_slice": lambda program, result, x, *starts, slice_sizes: _window(
        program, x, list(map(int, starts)), slice_sizes
    ),
    "dynamic_update_slice": _update,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "scatter": functools.partial(_scatter, None),
    **{
        f"scatter-{op}": functools.partial(_scatter, op)
        for op in ("add", "sub", "mul", "min", "max")
    },
    "select_n": _select,
}
