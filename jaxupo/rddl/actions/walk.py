"""Learning that joint actions are too many to list, by a random walk among them.

A listing tries every change on every action that it has, and most of those fail. A step of the walk
gives a known action one more change, which mostly comes from another, and so it mostly succeeds.
"""

from collections.abc import Callable

import numpy as np

_AT_ONCE = 512  # steps
_FEWEST_FINDS = 8  # among those. With fewer, the walk has seen about all that it can reach.


def finds_more_than(
    count: int, default: np.ndarray, high: np.ndarray, belong: Callable[[np.ndarray], np.ndarray]
) -> bool:
    """Whether it meets more than `count` rows int[V] from 0 to `high`, besides the default.

    Args:
        belong: Which of some rows [N, V] count, as bool[N].
    """
    random, known, changes = np.random.default_rng(0), [default], np.zeros((0, 2), int)
    weights = random.integers(2**62, size=len(default))  # a row's product with these names it
    seen = {int(default @ weights)}
    while len(default) and len(known) <= count + 1:
        columns = random.integers(len(default), size=_AT_ONCE)
        steps = 1 + random.integers(np.maximum(high[columns], 1))
        tried = np.stack([columns, (default[columns] + steps) % (high[columns] + 1)], axis=1)
        if len(changes):
            tried[_AT_ONCE // 4 :] = random.choice(changes, _AT_ONCE - _AT_ONCE // 4)
        rows = np.stack([known[at] for at in random.integers(len(known), size=_AT_ONCE)])
        for row in rows[::2]:  # these give up a change first
            undone = random.permutation(np.flatnonzero(row != default))[:1]
            row[undone] = default[undone]
        rows[np.arange(_AT_ONCE), tried[:, 0]] = tried[:, 1]
        names, new = np.unique(rows @ weights, return_index=True)
        new = new[[name not in seen for name in names.tolist()]]
        seen.update(names.tolist())
        if len(new) < _FEWEST_FINDS or len(new := new[belong(rows[new])]) < _FEWEST_FINDS:
            return False
        known, changes = [*known, *rows[new]], np.concatenate([changes, tried[new]])
    return len(known) > count + 1
