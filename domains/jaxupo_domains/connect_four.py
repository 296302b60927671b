"""Connect Four, on two sets of bits. A column has 8, of which the top two stay empty."""

from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxupo import BitSet, Domain, JaxupoError
from jaxupo.problem import checks
from jaxupo_domains import _instance

_COLUMNS, _ROWS, _STRIDE = 7, 6, 8
_BITS = _COLUMNS * _STRIDE
_DIRECTIONS = 1, _STRIDE - 1, _STRIDE, _STRIDE + 1

Board = dict[str, Any]  # the stones of the "mover" and of the "other", and the "player" to move


def connect_four() -> Domain:
    """Drop stones into 7 columns, against an opponent, until one player has four in a line.

    Player 0 begins. A win pays 1. `make_state(moves=[4, 4, 5])` plays those columns, from 1.
    """

    def make_state(moves: Sequence[int] = ()) -> Board:
        columns = _instance.items(
            "moves", moves, lambda at, x: checks.whole_number(at, x, 1, _COLUMNS)
        )
        stones = [_STRIDE * (x - 1) + columns[:at].count(x) for at, x in enumerate(columns)]
        if any(stone % _STRIDE >= _ROWS for stone in stones):
            raise JaxupoError(f"moves has a column more than {_ROWS} times. Leave some out.")
        player = len(stones) % 2
        mover, other = (BitSet.from_indices(_BITS, stones[x::2]) for x in (player, 1 - player))
        return {"mover": mover, "other": other, "player": jnp.int32(player)}

    return Domain(
        name="connect-four",
        num_actions=_COLUMNS,
        horizon=_COLUMNS * _ROWS,
        reset=lambda key: make_state(),
        step=_step,
        legal_actions=_open_columns,
        player=lambda board: board["player"],
        action_names=[f"column {number + 1}" for number in range(_COLUMNS)],
        make_state=make_state,
        show_state=_text,
    )


def _step(key: chex.PRNGKey, board: Board, column: jax.Array) -> tuple[Board, jax.Array, jax.Array]:
    taken, first = board["mover"] | board["other"], (_STRIDE * column).astype(np.uint32)
    # Adding the column's lowest bit carries over its stones. A shift by 32 or more gives 0.
    sums = (x + (np.uint32(1) << first - np.uint32(32 * at)) for at, x in enumerate(taken.words))
    own = board["mover"] | BitSet(tuple(sums), _BITS) & ~taken
    lines = BitSet.from_indices(_BITS)
    for direction in _DIRECTIONS:
        pairs = own & own.shifted(-direction)
        lines |= pairs & pairs.shifted(-2 * direction)
    reward = jnp.where(lines.any(), 1 - 2 * board["player"], 0).astype(np.float32)
    return (
        {"mover": board["other"], "other": own, "player": 1 - board["player"]},
        reward,
        lines.any(),
    )


def _open_columns(board: Board) -> jax.Array:
    taken = board["mover"] | board["other"]
    return jnp.stack([~taken[_STRIDE * column + _ROWS - 1] for column in range(_COLUMNS)])


def _text(board: Board) -> str:
    own, others = ("xo", "ox")[int(board["player"])]
    marks = dict.fromkeys(board["mover"].indices(), own) | dict.fromkeys(
        board["other"].indices(), others
    )
    rows = (range(row, _BITS, _STRIDE) for row in reversed(range(_ROWS)))
    lines = [" ".join(marks.get(at, ".") for at in row) for row in rows]
    return "\n".join([*lines, " ".join(map(str, range(1, _COLUMNS + 1))), f"{own} to move"])
