"""Wildfire (IPPC 2014): keep a spreading fire away from valuable cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxupo import BitSet, Domain, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._grid import Grid
from jaxupo_domains._packing import Packed, Packing, full
from jaxupo_domains._tables import lookup, pick, real

_PAPER_GRID = Grid(3, 3)
_PAPER_TARGETS = (2, 4, 7)
_PAPER_BURNING = (6,)
_PAPER_FIREBREAKS = ((6, 3),)


@exportable("wildfire.Land")
class Land(NamedTuple):
    burning: BitSet
    out_of_fuel: BitSet


def wildfire(
    *,
    rows: int = 3,
    columns: int = 3,
    targets: Sequence[int] | None = None,
    firebreaks: Sequence[Sequence[int]] | None = None,
    initial_burning: Sequence[int] | None = None,
    ignition_threshold: float = 4.5,
    cut_out_cost: float = 5.0,
    put_out_cost: float = 10.0,
    lost_target_cost: float = 100.0,
    burning_cost: float = 5.0,
) -> Domain:
    """Keep a spreading fire away from valuable cells, by removing fuel or putting out flames.

    A cell burns until it is put out, and cannot catch fire once it has burnt or been cut out.
    `make_state(burning=[3], out_of_fuel=[6])` builds a state.

    Args:
        rows: The land's height. The paper's targets and fire are stretched over other sizes.
        columns: Its width. Cells are numbered row by row.
        targets: The valuable cells. They cannot be cut out, and ignite only beside a fire.
        firebreaks: Pairs [i, j]: fire does not spread from cell i to cell j. Grids other than the
            paper's have none by default.
        initial_burning: The cells on fire at the start.
        ignition_threshold: A cell with k burning neighbours, of up to eight, catches fire with
            probability 1 / (1 + exp(ignition_threshold − k)).
        cut_out_cost: The price of removing a cell's fuel.
        put_out_cost: The price of putting out a cell.
        lost_target_cost: Charged each step for each target that burns or has burnt.
        burning_cost: Charged each step for each other cell that burns.
    """
    grid = Grid.checked(rows, columns)
    cells = grid.cells
    targets = _instance.given(targets, grid.stretched_from(_PAPER_GRID, _PAPER_TARGETS))
    targets = _instance.indices("targets", targets, cells)
    firebreaks = _instance.given(firebreaks, _PAPER_FIREBREAKS if grid == _PAPER_GRID else ())
    shielded_from = _instance.sources(_instance.pairs("firebreaks", firebreaks, cells), cells)
    paper_burning = grid.stretched_from(_PAPER_GRID, _PAPER_BURNING)
    initial_burning = _instance.given(initial_burning, paper_burning)
    initial_burning = _instance.indices("initial_burning", initial_burning, cells)
    ignition_rates = _ignition_rates(checks.number("ignition_threshold", ignition_threshold))
    cut_out_cost = checks.number("cut_out_cost", cut_out_cost)
    put_out_cost = checks.number("put_out_cost", put_out_cost)
    lost_target_cost = checks.number("lost_target_cost", lost_target_cost)
    burning_cost = checks.number("burning_cost", burning_cost)
    packing = Packing.up_to(Land(full(cells), full(cells)))

    def chance_of_igniting(burning: BitSet, cell: int) -> jax.Array:
        threats = grid.neighbours(cell) - shielded_from[cell]
        by_itself = 0 if cell in targets else ignition_rates[0]
        return lookup([by_itself, *ignition_rates[1 : len(threats) + 1]], burning.count(threats))

    def cost(burning: BitSet, out_of_fuel: BitSet, action: jax.Array) -> jax.Array:
        lost_targets = (burning | out_of_fuel).count(targets)
        other_fires = burning.count(set(range(cells)) - set(targets))
        work = pick(action < cells, cut_out_cost, pick(action < 2 * cells, put_out_cost, 0))
        losses = real(lost_target_cost) * real(lost_targets)
        return work + losses + real(burning_cost) * real(other_fires)

    def step(
        key: chex.PRNGKey, state: Packed[Land], action: jax.Array
    ) -> tuple[Packed[Land], jax.Array, bool]:
        burning, out_of_fuel = state.unpack()
        noise = Noise(key)
        sparks = BitSet.from_flags(
            noise.bernoulli(cell, chance_of_igniting(burning, cell)) for cell in range(cells)
        )
        cut_out = BitSet.from_indices(cells).set(action) & ~BitSet.from_indices(cells, targets)
        land = Land(
            burning=(burning | (sparks & ~out_of_fuel)).set(action - cells, False),
            out_of_fuel=out_of_fuel | burning | cut_out,
        )
        return packing.pack(land), -cost(burning, out_of_fuel, action), False

    def make_state(
        burning: Sequence[int] = initial_burning, out_of_fuel: Sequence[int] = ()
    ) -> Packed[Land]:
        fires = _instance.bit_set("burning", burning, cells)
        return packing.pack(Land(fires, _instance.bit_set("out_of_fuel", out_of_fuel, cells)))

    def show_state(state: Packed[Land]) -> str:
        burning, out_of_fuel = (part.indices() for part in state.unpack())
        symbols = dict.fromkeys(targets, "T") | dict.fromkeys(out_of_fuel, "x")
        picture = grid.draw(lambda cell: "*" if cell in burning else symbols.get(cell, "."))
        return f"{picture}\nburning (*): {burning}\nout of fuel (x): {out_of_fuel}"

    return Domain(
        name="wildfire",
        num_actions=2 * cells + 1,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        action_names=[
            *(f"{verb} {cell}" for verb in ("cut out", "put out") for cell in range(cells)),
            "idle",
        ],
        make_state=make_state,
        show_state=show_state,
    )


def _ignition_rates(threshold: Any) -> list[Any]:
    """The chance of catching fire beside 0 to 8 burning cells."""
    # The logistic function through tanh, which cannot overflow.
    tanh: Any = jnp.tanh if checks.is_traced(threshold) else np.tanh
    return [(1 + tanh((fires - threshold) / 2)) / 2 for fires in range(9)]
