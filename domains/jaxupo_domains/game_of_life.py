"""Game of Life (IPPC 2011): keep a noisy board alive by protecting one cell at a time."""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, Noise
from jaxupo_domains import _instance
from jaxupo_domains._grid import AROUND, Grid
from jaxupo_domains._tables import real

_PAPER_GRID = Grid(5, 5)
_PAPER_ALIVE = (0, 3, 4, 5, 9, 10, 11, 16, 18, 22, 23)
_PAPER_NOISE = (
    *(0.06735329, 0.045206487, 0.054894388, 0.044731613, 0.06041733),
    *(0.044897996, 0.063448586, 0.037478086, 0.039684244, 0.042371973),
    *(0.051712807, 0.05565058, 0.057950255, 0.0643877, 0.05106218),
    *(0.04899808, 0.039407507, 0.048497245, 0.060630508, 0.03444973),
    *(0.05395849, 0.053761184, 0.06362108, 0.044641457, 0.06326831),
)


def game_of_life(
    *,
    rows: int = 5,
    columns: int = 5,
    noise_rates: float | Sequence[float] | None = None,
    initial_alive: Sequence[int] | None = None,
) -> Domain:
    """Keep a noisy Game of Life alive by protecting one cell at a time.

    Each live cell pays 1 a step. Conway's rules apply to all but the protected cell, and then
    noise may flip any cell. Action i protects cell i, which must be alive. The last action idles,
    and is legal only on an empty board. The state is the set of live cells:
    `make_state(alive=[6, 7, 8])`.

    Args:
        rows: The board's height. The paper's board and noise are tiled over other sizes.
        columns: Its width. Cells are numbered row by row.
        noise_rates: The chance that a cell flips: one for each cell, or one for all.
        initial_alive: The cells that live at the start.
    """
    grid = Grid.checked(rows, columns)
    tiles = grid.tiled_from(_PAPER_GRID)
    noise_rates = _instance.rates(
        "noise_rates", noise_rates, grid.cells, [_PAPER_NOISE[tile] for tile in tiles]
    )
    paper_alive = [cell for cell, tile in enumerate(tiles) if tile in _PAPER_ALIVE]
    initial_alive = _instance.indices(
        "initial_alive", _instance.given(initial_alive, paper_alive), grid.cells
    )

    def step(key: chex.PRNGKey, alive: BitSet, action: jax.Array) -> tuple[BitSet, jax.Array, bool]:
        noise = Noise(key)
        flips = BitSet.from_flags(noise.bernoulli(*cell) for cell in enumerate(noise_rates))
        return _next_generation(grid, alive).set(action) ^ flips, real(alive.count()), False

    def make_state(alive: Sequence[int] = initial_alive) -> BitSet:
        return _instance.bit_set("alive", alive, grid.cells)

    def show_state(alive: BitSet) -> str:
        cells = alive.indices()
        return grid.draw(lambda cell: "#" if cell in cells else ".") + f"\nalive: {cells}"

    return Domain(
        name="game-of-life",
        num_actions=grid.cells + 1,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        legal_actions=lambda alive: jnp.stack([*alive, ~alive.any()]),
        action_names=[*(f"protect {cell}" for cell in range(grid.cells)), "idle"],
        make_state=make_state,
        show_state=show_state,
    )


def _next_generation(grid: Grid, alive: BitSet) -> BitSet:
    """Conway's rules, for all cells at once."""
    # Each cell's count of live neighbours is a binary number, with one set for each digit.
    ones = twos = four_or_more = BitSet.from_indices(grid.cells)
    for down, right in AROUND:
        inside = (cell for cell in range(grid.cells) if grid.neighbours(cell, [(down, right)]))
        neighbour = alive.shifted(-down * grid.columns - right)
        neighbour &= BitSet.from_indices(grid.cells, inside)
        carry = ones & neighbour
        ones, twos, four_or_more = ones ^ neighbour, twos ^ carry, four_or_more | (twos & carry)
    return twos & ~four_or_more & (ones | alive)
