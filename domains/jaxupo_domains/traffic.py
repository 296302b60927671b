"""Traffic (IPPC 2014): switch the lights of a street grid so that cars do not queue."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, JaxupoError, Noise
from jaxupo.problem.domain import MAX_ACTIONS
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._grid import Grid
from jaxupo_domains._packing import Packed, Packing, full
from jaxupo_domains._tables import real

PHASES = ("red-before-columns", "columns", "red-before-rows", "rows")  # who has green, in turn

_PAPER_GRID = Grid(2, 2)
_PAPER_ARRIVALS = (0.12959473, 0.17356908, 0.16023976, 0.1621306)
_PAPER_CARS = ((0, 4), (1, 4), (3, 5))


@exportable("traffic.Streets")
class Streets(NamedTuple):
    cars: BitSet  # over cells, lane after lane
    green: BitSet  # over lights: the low bit of the phase
    rows_turn: BitSet  # over lights: the high bit of the phase


def traffic(
    *,
    rows: int = 2,
    columns: int = 2,
    arrival_rates: float | Sequence[float] | None = None,
    initial_cars: Sequence[Sequence[int]] | None = None,
) -> Domain:
    """Switch the lights of a street grid so that cars do not queue.

    One-way lanes run along each row and then each column, with a light wherever two cross. A lane
    has an entry cell, a stop line and a cell beyond it for each light, and an exit cell. Each car
    right behind another costs 1 a step. Bit i of the action ends the green phase of light i, and
    red lasts one step. `make_state(cars=[[0, 1]], phases="rows")` has a car at the first stop line
    of lane 0, and green for all rows.

    Args:
        rows: How many lanes run east to west.
        columns: How many run north to south. Lights are numbered row by row.
        arrival_rates: The chance that a car enters: one for each lane, or one for all.
        initial_cars: Pairs [lane, position]. Grids other than the paper's start empty.
    """
    grid = _checked_grid(rows, columns)
    lights = grid.cells
    lanes = _lights_by_lane(grid)
    lengths = [2 * len(lane) + 2 for lane in lanes]
    *entries, cells = itertools.accumulate(lengths, initial=0)
    arrival_rates = _instance.rates("arrival_rates", arrival_rates, len(lanes), _PAPER_ARRIVALS)
    initial_cars = _instance.given(initial_cars, _PAPER_CARS if grid == _PAPER_GRID else ())
    initial_cars = _instance.places("initial_cars", initial_cars, lengths)
    stop_lines = {
        entries[lane] + 2 * crossing + 1: (light, lane < grid.rows)
        for lane in range(len(lanes))
        for crossing, light in enumerate(lanes[lane])
    }
    packing = Packing.up_to(Streets(full(cells), full(lights), full(lights)))

    def at(chosen: Iterable[int]) -> BitSet:
        return BitSet.from_indices(cells, chosen)

    def arrivals(key: chex.PRNGKey) -> BitSet:
        noise = Noise(key)
        draws = {
            entries[lane]: noise.bernoulli(lane, rate) for lane, rate in enumerate(arrival_rates)
        }
        return BitSet.from_flags(draws.get(cell, False) for cell in range(cells))

    def open_stop_lines(green: BitSet, rows_turn: BitSet) -> BitSet:
        lit = {True: green & rows_turn, False: green & ~rows_turn}
        flags = {cell: lit[is_row][light] for cell, (light, is_row) in stop_lines.items()}
        return BitSet.from_flags(flags.get(cell, False) for cell in range(cells))

    def step(
        key: chex.PRNGKey, state: Packed[Streets], action: jax.Array
    ) -> tuple[Packed[Streets], jax.Array, bool]:
        cars, green, rows_turn = state.unpack()
        go = open_stop_lines(green, rows_turn)
        queueing = cars & (cars & ~at(entries)).shifted(-1)
        waiting = cars & at(stop_lines) & ~go
        rolling = (cars & ~at(stop_lines)).shifted(1) & ~at(entries)
        # As in the authors' code, green fills the cell beyond even if no car is at the stop line.
        entering = (arrivals(key) | rolling | go.shifted(1)) & ~cars
        ending = green & BitSet((action.astype(jnp.uint32),), lights)
        streets = Streets(queueing | waiting | entering, ~ending, rows_turn ^ ending)
        return packing.pack(streets), real(-queueing.count()), False

    def make_state(
        cars: Sequence[Sequence[int]] = initial_cars, phases: str | Sequence[str] = PHASES[0]
    ) -> Packed[Streets]:
        taken = (entries[lane] + ahead for lane, ahead in _instance.places("cars", cars, lengths))
        numbers = _instance.choices("phases", phases, PHASES, lights)
        green = BitSet.from_flags(phase % 2 == 1 for phase in numbers)
        rows_turn = BitSet.from_flags(phase >= 2 for phase in numbers)
        return packing.pack(Streets(at(taken), green, rows_turn))

    def show_state(state: Packed[Streets]) -> str:
        cars, green, rows_turn = (part.indices() for part in state.unpack())
        road = [
            ("#" if cell in cars else ".") + "|" * (cell in stop_lines) for cell in range(cells)
        ]
        lines = [
            f"lane {lane}, lights {lanes[lane]}: {''.join(road[entry : entry + lengths[lane]])}"
            for lane, entry in enumerate(entries)
        ]
        phases = (PHASES[(light in green) + 2 * (light in rows_turn)] for light in range(lights))
        return "\n".join([*lines, f"phases: {', '.join(phases)}"])

    return Domain(
        name="traffic",
        num_actions=2**lights,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        action_names=[_action_name(action, lights) for action in range(2**lights)],
        make_state=make_state,
        show_state=show_state,
    )


def _checked_grid(rows: int, columns: int) -> Grid:
    grid = Grid.checked(rows, columns)
    most = MAX_ACTIONS.bit_length() - 1
    if grid.cells > most:
        raise JaxupoError(
            f"rows × columns is {grid.cells}, and each light doubles the number of actions. "
            f"Make it at most {most}."
        )
    return grid


def _lights_by_lane(grid: Grid) -> list[list[int]]:
    lights = list(range(grid.cells))
    along_rows = [lights[start : start + grid.columns] for start in lights[:: grid.columns]]
    return along_rows + [lights[column :: grid.columns] for column in range(grid.columns)]


def _action_name(action: int, lights: int) -> str:
    chosen = [str(light) for light in range(lights) if action >> light & 1]
    return f"switch {'+'.join(chosen)}" if chosen else "idle"
