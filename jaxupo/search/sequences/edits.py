"""A search among sequences: fixed sequences of actions, which need no state to recur.

Each heat plays a few finalists on much luck, and many variations of them on a little. The best
finalist stays, and the best variations take the other places.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.problem.hashing import Stream, below, unit_interval
from jaxupo.search import batch
from jaxupo.search.graph.rows import pick
from jaxupo.search.task import Scenario, Task

ANY = -1  # in a sequence: a random action
_FINALISTS, _FINALIST_LUCKS = 8, 32
_VARIATIONS, _VARIATION_LUCKS = 64, 4
_LONGEST_CHANGE = 8
WORKERS = _FINALISTS * _FINALIST_LUCKS + _VARIATIONS * _VARIATION_LUCKS


def first_finalists(kept: jax.Array, greedy_sequence: jax.Array) -> jax.Array:
    """int32[F, H], from the last search's sequence, which is likely a step behind, and the graph's."""
    moved_on = jnp.append(kept[1:], kept[-1])
    seeds = [
        moved_on,
        kept,
        greedy_sequence,
        jnp.where(greedy_sequence == ANY, moved_on, greedy_sequence),
    ]
    return jnp.stack(seeds * (_FINALISTS // len(seeds)))


def run_heat(task: Task, stream: Stream, finalists: jax.Array) -> jax.Array:
    """The next finalists, the best first."""
    sequences = jnp.concatenate([finalists, _varied(task, stream.fold(-1), finalists)])
    owners, scenarios = _seating()
    returns = batch.returns(
        batch.for_workers(task, WORKERS),
        Scenario.of(stream, jnp.asarray(scenarios)),
        lambda stream, state, depth: action_at(sequences, depth, owners),
    )
    returns, split = jnp.nan_to_num(returns - returns[0]), _FINALISTS * _FINALIST_LUCKS
    best = returns[:split].reshape(_FINALISTS, -1).sum(axis=1).argmax()
    _, rising = jax.lax.top_k(returns[split:].reshape(_VARIATIONS, -1).sum(axis=1), _FINALISTS - 1)
    return pick(sequences, jnp.append(best, _FINALISTS + rising))


def _seating() -> tuple[np.ndarray, np.ndarray]:
    """Each worker's sequence and luck."""
    shapes = (_FINALISTS, _FINALIST_LUCKS), (_VARIATIONS, _VARIATION_LUCKS)
    first, second = (np.indices(shape, np.int32).reshape(2, -1) for shape in shapes)
    owners, scenarios = np.hstack([first, second + np.array(shapes[0], np.int32)[:, None]])
    return owners, scenarios


def action_at(sequences: jax.Array, depth: jax.Array, which: Any = 0) -> jax.Array:
    length = sequences.shape[-1]
    return jnp.where(depth < length, pick(sequences.ravel(), which * length + depth), ANY)


def _varied(task: Task, stream: Stream, finalists: jax.Array) -> jax.Array:
    """int32[V, H]. Each has one stretch repeated to the end, removed, inserted or replaced."""
    streams = stream.fold(jnp.arange(_VARIATIONS, dtype=jnp.int32)[:, None])
    length, depth = finalists.shape[1], jnp.arange(finalists.shape[1], dtype=jnp.int32)[None]
    parent = jnp.maximum(below(streams.bits(-1), 2 * _FINALISTS) - _FINALISTS, 0)  # often the best
    # Early and short changes are the likeliest.
    start = jnp.minimum(task.limit, length) * unit_interval(streams.bits(-2)) ** 3
    count = (1 + _LONGEST_CHANGE * unit_interval(streams.bits(-3)) ** 2).astype(jnp.int32)
    kind, offset = below(streams.bits(-4), 6), depth - start.astype(jnp.int32)
    repeats, removes, is_fresh = kind == 0, kind == 1, kind >= 2
    inserts, has_one_action = is_fresh & (kind < 4), kind % 2 == 0

    # In floats, since a CPU has no vector division of integers.
    periods = ((offset + 0.5) / count).astype(jnp.int32)
    back = jnp.where(repeats, periods, jnp.where(removes, -1, inserts.astype(jnp.int32)))
    source = jnp.where(offset < 0, depth, depth - count * back)
    old = pick(finalists.ravel(), parent * length + jnp.clip(source, 0, length - 1))
    new = below(streams.bits(jnp.where(has_one_action, 0, depth)), task.shape.num_actions)
    return jnp.where(is_fresh & (offset >= 0) & (offset < count), new, old)
