"""Tamarisk (IPPC 2014): hold back an invasive tree that spreads along a river."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._grid import Grid
from jaxupo_domains._packing import Flag, Packed, Packing, full
from jaxupo_domains._tables import lookup, lookup_set, pick, real, whole

_PAPER_GRID = Grid(4, 3)
_PAPER_TAMARISK = (0, 2, 4, 9, 11)
_PAPER_NATIVE = (9,)


@exportable("tamarisk.River")
class River(NamedTuple):
    tamarisk: BitSet  # over slots, reach after reach
    native: BitSet
    miscounted: Flag  # every reach counts as having the tamarisks of reach 0


def tamarisk(
    *,
    reaches: int = 4,
    slots: int = 3,
    initial_tamarisk: Sequence[int] | None = None,
    initial_native: Sequence[int] | None = None,
    eradication_rate: float = 0.9,
    restoration_rate: float = 0.9,
    downstream_spread_rate: float = 0.6,
    upstream_spread_rate: float = 0.15,
    tamarisk_arrival_rate: float = 0.1,
    native_arrival_rate: float = 0.1,
    tamarisk_death_rate: float = 0.05,
    native_death_rate: float = 0.05,
    tamarisk_win_rate: float = 0.8,
    native_win_rate: float = 0.2,
    invaded_reach_cost: float = 5.0,
    tree_cost: float = 0.5,
    empty_slot_cost: float = 0.25,
    eradication_cost: float = 0.49,
    restoration_cost: float = 0.9,
    planting_cost: float = 0.4,
) -> Domain:
    """Hold back an invasive tree along a river, by clearing or replanting one reach at a time.

    The river flows from the last reach to reach 0. Slots are numbered reach after reach, and each
    can hold a tamarisk, a native plant or both: `make_state(tamarisk=[0, 4], native=[4])`.

    On an episode's first step the authors' code credits every reach with the number of tamarisks
    in reach 0. `make_state(miscounted=...)` switches that, and by default does so only when no
    plants are given.

    Args:
        reaches: The length of the river. The paper's plants are tiled over other sizes.
        slots: How many slots each reach has.
        initial_tamarisk: The slots that hold a tamarisk at the start.
        initial_native: The slots that hold a native plant.
        eradication_rate: The chance that clearing a reach kills a tamarisk that stands alone.
        restoration_rate: The chance that replanting a reach fills an empty slot.
        downstream_spread_rate: The chance that a tamarisk seeds a given empty slot, in its own
            reach or the next one downstream.
        upstream_spread_rate: The same for the next reach upstream.
        tamarisk_arrival_rate: The chance that an empty slot gets a tamarisk from elsewhere.
        native_arrival_rate: The chance that it gets a native plant.
        tamarisk_death_rate: The chance that a tamarisk standing alone dies.
        native_death_rate: The same for a native plant.
        tamarisk_win_rate: The chance that a tamarisk survives in a shared slot.
        native_win_rate: The chance that the native plant does.
        invaded_reach_cost: Charged each step for a reach with any tamarisk.
        tree_cost: Charged each step for each tamarisk.
        empty_slot_cost: Charged each step for each empty slot.
        eradication_cost: The price of clearing a reach.
        restoration_cost: The price of replanting one.
        planting_cost: Added to that for each of its empty slots.
    """
    grid = Grid(*_instance.area(reaches=reaches, slots=slots))
    reaches, slots = grid
    initial_tamarisk = _plants("initial_tamarisk", initial_tamarisk, _PAPER_TAMARISK, grid)
    initial_native = _plants("initial_native", initial_native, _PAPER_NATIVE, grid)
    resists = 1 - checks.probability("eradication_rate", eradication_rate)
    restoration_rate = checks.probability("restoration_rate", restoration_rate)
    misses_down = 1 - checks.probability("downstream_spread_rate", downstream_spread_rate)
    misses_up = 1 - checks.probability("upstream_spread_rate", upstream_spread_rate)
    stays_away = 1 - checks.probability("tamarisk_arrival_rate", tamarisk_arrival_rate)
    native_arrival_rate = checks.probability("native_arrival_rate", native_arrival_rate)
    tamarisk_lives = 1 - checks.probability("tamarisk_death_rate", tamarisk_death_rate)
    native_lives = 1 - checks.probability("native_death_rate", native_death_rate)
    tamarisk_win_rate = checks.probability("tamarisk_win_rate", tamarisk_win_rate)
    native_win_rate = checks.probability("native_win_rate", native_win_rate)
    invaded_reach_cost = checks.number("invaded_reach_cost", invaded_reach_cost)
    tree_cost = checks.number("tree_cost", tree_cost)
    empty_slot_cost = checks.number("empty_slot_cost", empty_slot_cost)
    eradication_cost = checks.number("eradication_cost", eradication_cost)
    restoration_cost = checks.number("restoration_cost", restoration_cost)
    planting_cost = checks.number("planting_cost", planting_cost)

    slots_of = [range(reach * slots, (reach + 1) * slots) for reach in range(reaches)]
    # The chance that no seed lands, by the number of tamarisks that could send one.
    none_from_below = [misses_up**trees for trees in range(slots + 1)]
    none_from_above = [stays_away * misses_down**trees for trees in range(2 * slots + 1)]
    packing = Packing.up_to(River(full(grid.cells), full(grid.cells), True))

    def counted_trees(river: River) -> list[jax.Array]:
        first, *others = map(river.tamarisk.count, slots_of)
        return [first, *(jnp.where(river.miscounted, first, count) for count in others)]

    def chance_of_invasion(trees: list[jax.Array], reach: int) -> jax.Array:
        above = trees[reach] + trees[reach + 1] if reach + 1 < reaches else trees[reach]
        spared = lookup(none_from_above, above)
        return 1 - (spared * lookup(none_from_below, trees[reach - 1]) if reach else spared)

    def grow(noise: Noise, river: River, trees: list[jax.Array], action: jax.Array) -> River:
        tamarisks, natives = [], []
        for reach in range(reaches):
            cleared, replanted = action == reach, action == reaches + reach
            tamarisk_stays = pick(cleared, resists, tamarisk_lives)
            tamarisk_comes = pick(cleared, 0, chance_of_invasion(trees, reach))
            native_stays = pick(replanted, 1, native_lives)
            native_comes = pick(replanted, restoration_rate, native_arrival_rate)
            for slot in slots_of[reach]:
                invaded, planted = river.tamarisk[slot], river.native[slot]
                stays = pick(planted, tamarisk_win_rate, tamarisk_stays)
                comes = pick(planted, 0, tamarisk_comes)
                tamarisks.append(noise.bernoulli(2 * slot, pick(invaded, stays, comes)))
                stays = pick(invaded, native_win_rate, native_stays)
                comes = pick(invaded, 0, native_comes)
                natives.append(noise.bernoulli(2 * slot + 1, pick(planted, stays, comes)))
        return River(BitSet.from_flags(tamarisks), BitSet.from_flags(natives), False)

    def cost(river: River, trees: list[jax.Array], action: jax.Array) -> jax.Array:
        empty = ~(river.tamarisk | river.native)
        to_plant = (empty & lookup_set(slots_of, grid.cells, action - reaches)).count()
        planting = real(planting_cost) * real(to_plant)
        replanting = pick(action < 2 * reaches, real(restoration_cost) + planting, 0)
        return (
            real(invaded_reach_cost) * real(sum(whole(count > 0) for count in trees))
            + real(tree_cost) * real(river.tamarisk.count())
            + real(empty_slot_cost) * real(empty.count())
            + pick(action < reaches, eradication_cost, replanting)
        )

    def step(
        key: chex.PRNGKey, state: Packed[River], action: jax.Array
    ) -> tuple[Packed[River], jax.Array, bool]:
        river = state.unpack()
        trees = counted_trees(river)
        grown = grow(Noise(key), river, trees, action)
        return packing.pack(grown), -cost(river, trees, action), False

    def make_state(
        tamarisk: Sequence[int] | None = None,
        native: Sequence[int] | None = None,
        miscounted: bool | None = None,
    ) -> Packed[River]:
        is_initial = tamarisk is None and native is None
        river = River(
            _instance.bit_set("tamarisk", _instance.given(tamarisk, initial_tamarisk), grid.cells),
            _instance.bit_set("native", _instance.given(native, initial_native), grid.cells),
            checks.flag("miscounted", _instance.given(miscounted, is_initial)),
        )
        return packing.pack(river)

    def show_state(state: Packed[River]) -> str:
        invaded, planted = (part.indices() for part in state.unpack()[:2])
        picture = grid.draw(lambda slot: ".TNB"[(slot in invaded) + 2 * (slot in planted)])
        return f"{picture}\none reach a row: T tamarisk, N native, B both"

    return Domain(
        name="tamarisk",
        num_actions=2 * reaches + 1,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        action_names=[
            *(f"{verb} {reach}" for verb in ("eradicate", "restore") for reach in range(reaches)),
            "idle",
        ],
        make_state=make_state,
        show_state=show_state,
        state_identity=lambda state: packing.pack(state.unpack()._replace(miscounted=False)),
    )


def _plants(name: str, slots: Sequence[int] | None, paper: Sequence[int], grid: Grid) -> list[int]:
    tiled = [slot for slot, tile in enumerate(grid.tiled_from(_PAPER_GRID)) if tile in paper]
    return _instance.indices(name, _instance.given(slots, tiled), grid.cells)
