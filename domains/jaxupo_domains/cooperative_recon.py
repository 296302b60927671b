"""Cooperative Recon (IPPC 2011): send a rover to find water, then life, and photograph it."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._grid import SIDES, Grid
from jaxupo_domains._packing import Count, Flag, Packed, Packing, full
from jaxupo_domains._tables import lookup, lookup_set, only_if, pick, real, whole

TOOLS = ("camera", "life-sensor", "water-sensor")
CAMERA, LIFE_SENSOR, WATER_SENSOR = range(3)
UP, DOWN, LEFT, RIGHT = range(4)
REPAIR, USE = 4, 7  # each is the first of three actions, one for each tool

_PAPER_GRID = Grid(3, 3)
_PAPER_BASE = 7
_PAPER_HAZARDS = (8,)
_PAPER_OBJECTS = (0, 3, 6, 4, 1)


@exportable("cooperative_recon.Survey")
class Survey(NamedTuple):
    """What is known, as sets of objects."""

    water_tested: BitSet
    water_found: BitSet
    life_tested: BitSet
    life_retested: BitSet
    life_found: BitSet


@exportable("cooperative_recon.Mission")
class Mission(NamedTuple):
    row: Count
    column: Count
    photographed: Flag  # on the last step, and so of the object in this cell
    damaged: BitSet  # over tools
    survey: Survey


def cooperative_recon(
    *,
    rows: int = 3,
    columns: int = 3,
    base: int | None = None,
    hazards: Sequence[int] | None = None,
    objects: Sequence[int] | None = None,
    damage_rates: float | Sequence[float] = (0.0, 0.30418548, 0.28236946),
    detection_rate: float = 0.8,
    damaged_detection_rate: float = 0.4,
    good_photo_reward: float = 0.7597893,
    bad_photo_cost: float = 0.33286658,
) -> Domain:
    """Drive a rover to objects, test them for water and then for life, and photograph the life.

    An object can be tested once for water and twice for life. Life is found only where water has
    been. `make_state` names objects by their cells, and a finding implies its test:
    `make_state(cell=4, water_found=[4], damaged=["life-sensor"])`.

    Args:
        rows: The map's height. The paper's layout is stretched over other sizes.
        columns: Its width. Cells are numbered row by row.
        base: The cell where the rover starts and where tools are repaired.
        hazards: The cells that damage tools.
        objects: The cells that hold an object.
        damage_rates: The chance that a step on a hazard breaks the camera, the life sensor and the
            water sensor, or one for all. It is halved beside a hazard, even on the base.
        detection_rate: The chance that a test succeeds.
        damaged_detection_rate: The same with a broken sensor.
        good_photo_reward: Paid for a photo of life with a sound camera, but not twice running.
        bad_photo_cost: Charged for a photo of an object on which no life has been found.
    """
    grid = Grid.checked(rows, columns)
    base, hazards, objects = _layout(grid, base, hazards, objects)
    damage_rates = _instance.rates("damage_rates", damage_rates, len(TOOLS))
    detection_rate = checks.probability("detection_rate", detection_rate)
    damaged_detection_rate = checks.probability("damaged_detection_rate", damaged_detection_rate)
    good_photo_reward = checks.number("good_photo_reward", good_photo_reward)
    bad_photo_cost = checks.number("bad_photo_cost", bad_photo_cost)

    exposures = [_exposure(grid, hazards, cell) for cell in range(grid.cells)]
    object_at = [{objects.index(cell)} if cell in objects else set() for cell in range(grid.cells)]
    all_known = Survey(*[full(len(objects))] * len(Survey._fields))
    packing = Packing.up_to(Mission(grid.rows - 1, grid.columns - 1, True, full(3), all_known))

    def cell_of(mission: Mission) -> jax.Array:
        return mission.row * grid.columns + mission.column

    def wear(noise: Noise, mission: Mission, action: jax.Array) -> BitSet:
        exposure = lookup(exposures, cell_of(mission))
        hits = BitSet.from_flags(
            noise.bernoulli(tool, exposure * real(rate)) for tool, rate in enumerate(damage_rates)
        )
        return mission.damaged.set(action - REPAIR, False) | (hits & ~mission.damaged)

    def examine(noise: Noise, mission: Mission, here: BitSet, action: jax.Array) -> Survey:
        def attempt(sensor: int) -> tuple[BitSet, BitSet]:
            """The object tested, if any, and the same if the sensor responds."""
            rate = pick(mission.damaged[sensor], damaged_detection_rate, detection_rate)
            responds = noise.bernoulli(len(TOOLS) * (1 + cell_of(mission)) + sensor, rate)
            tested = only_if(action == USE + sensor, here)
            return tested, only_if(responds, tested)

        known = mission.survey
        water_test, water_signal = attempt(WATER_SENSOR)
        life_test, life_signal = attempt(LIFE_SENSOR)
        return Survey(
            water_tested=known.water_tested | water_test,
            water_found=known.water_found | (water_signal & ~known.water_tested),
            life_tested=known.life_tested | life_test,
            life_retested=known.life_retested | (life_test & known.life_tested),
            life_found=known.life_found | (life_signal & known.water_found & ~known.life_retested),
        )

    def step(
        key: chex.PRNGKey, state: Packed[Mission], action: jax.Array
    ) -> tuple[Packed[Mission], jax.Array, bool]:
        mission, noise = state.unpack(), Noise(key)
        here = lookup_set(object_at, len(objects), cell_of(mission))
        shoots = action == USE + CAMERA
        takes_photo = shoots & ~mission.damaged[CAMERA]
        reward = pick(
            (here & mission.survey.life_found).any(),
            pick(takes_photo & ~mission.photographed, good_photo_reward, 0),
            pick(shoots, -bad_photo_cost, 0),
        )
        after = Mission(
            row=_moved(mission.row, action == UP, action == DOWN, grid.rows),
            column=_moved(mission.column, action == LEFT, action == RIGHT, grid.columns),
            photographed=takes_photo,
            damaged=wear(noise, mission, action),
            survey=examine(noise, mission, here, action),
        )
        return packing.pack(after), reward, False

    def legal_actions(state: Packed[Mission]) -> jax.Array:
        cell, always = cell_of(state.unpack()), jnp.asarray(True)
        on_object = BitSet.from_indices(grid.cells, objects)[cell]
        return jnp.stack([*[always] * 4, *[cell == base] * 3, *[on_object] * 3, always])

    def objects_in(name: str, cells: Sequence[int]) -> BitSet:
        chosen = _instance.members(name, cells, objects, "objects")
        return BitSet.from_indices(len(objects), map(objects.index, chosen))

    def make_state(
        cell: int = base,
        damaged: Sequence[str] = (),
        water_tested: Sequence[int] = (),
        water_found: Sequence[int] = (),
        life_tested: Sequence[int] = (),
        life_retested: Sequence[int] = (),
        life_found: Sequence[int] = (),
        photographed: bool = False,
    ) -> Packed[Mission]:
        life = objects_in("life_found", life_found)
        water = objects_in("water_found", water_found) | life
        retested = objects_in("life_retested", life_retested)
        survey = Survey(
            water_tested=objects_in("water_tested", water_tested) | water,
            water_found=water,
            life_tested=objects_in("life_tested", life_tested) | retested | life,
            life_retested=retested,
            life_found=life,
        )
        tools = _instance.items("damaged", damaged, lambda at, x: _instance.choice(at, x, TOOLS))
        row, column = divmod(_instance.index("cell", cell, grid.cells), grid.columns)
        photographed = checks.flag("photographed", photographed)
        broken = BitSet.from_indices(len(TOOLS), tools)
        return packing.pack(Mission(row, column, photographed, broken, survey))

    def show_state(state: Packed[Mission]) -> str:
        mission = state.unpack()
        rover = int(cell_of(mission))
        symbols = dict.fromkeys(hazards, "!") | dict.fromkeys(objects, "o") | {base: "B"}
        lines = [
            grid.draw(lambda cell: "R" if cell == rover else symbols.get(cell, ".")),
            f"rover (R): cell {rover}{', just took a photo' if mission.photographed else ''}",
            f"damaged: {', '.join(TOOLS[tool] for tool in mission.damaged.indices()) or 'nothing'}",
        ]
        for field, known in mission.survey._asdict().items():
            cells = sorted(objects[number] for number in known.indices())
            lines.append(f"{field.replace('_', ' ')}: {cells}")
        return "\n".join(lines)

    return Domain(
        name="cooperative-recon",
        num_actions=11,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        legal_actions=legal_actions,
        action_names=[
            *(f"move {direction}" for direction in ("up", "down", "left", "right")),
            *(f"{verb} {tool}" for verb in ("repair", "use") for tool in TOOLS),
            "idle",
        ],
        make_state=make_state,
        show_state=show_state,
    )


def _layout(
    grid: Grid, base: int | None, hazards: Sequence[int] | None, objects: Sequence[int] | None
) -> tuple[int, list[int], list[int]]:
    base = _instance.given(base, grid.stretched_from(_PAPER_GRID, [_PAPER_BASE])[0])
    hazards = _instance.given(hazards, grid.stretched_from(_PAPER_GRID, _PAPER_HAZARDS))
    objects = _instance.given(objects, grid.stretched_from(_PAPER_GRID, _PAPER_OBJECTS))
    return (
        _instance.index("base", base, grid.cells),
        _instance.indices("hazards", hazards, grid.cells),
        sorted(set(_instance.indices("objects", objects, grid.cells))),
    )


def _exposure(grid: Grid, hazards: Sequence[int], cell: int) -> float:
    if cell in hazards:
        return 1.0
    return 0.5 if grid.neighbours(cell, SIDES) & set(hazards) else 0.0


def _moved(at: jax.Array, back: jax.Array, forward: jax.Array, length: int) -> jax.Array:
    return jnp.clip(at - whole(back) + whole(forward), 0, length - 1)
