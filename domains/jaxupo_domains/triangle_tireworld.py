"""Triangle Tireworld (IPPC 2014): reach a goal by roads on which tires go flat."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, JaxupoError, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._packing import Count, Flag, Packed, Packing, full
from jaxupo_domains._tables import lookup_int, pick

LOAD, CHANGE, DRIVE = range(3)  # DRIVE + k takes the k-th road out of a location

_MAX_SIDE = 21  # the largest whose locations fit in _instance.MAX_CELLS


@exportable("triangle_tireworld.Trip")
class Trip(NamedTuple):
    location: Count
    flat: Flag
    carrying: Flag
    spares: BitSet  # over locations


def triangle_tireworld(
    *,
    side: int = 7,
    roads: Sequence[Sequence[int]] | None = None,
    goal: int | None = None,
    initial_location: int = 0,
    initial_spares: Sequence[int] | None = None,
    flat_rate: float = 0.3,
    goal_reward: float = 100.0,
    step_cost: float = 1.0,
) -> Domain:
    """Drive to a goal on one-way roads, where the short route has no spare tires.

    A car with a flat tire cannot move until it is changed, and carries at most one spare. The step
    after reaching the goal pays the reward and ends the episode. Action "drive k" takes the k-th
    road out of the location, as `show_state` lists them.
    `make_state(location=7, flat=True, carrying=False, spares=[7, 13])` builds a state.

    Args:
        side: The odd number of locations in the triangle's first row. Each row has one fewer than
            the last, and locations are numbered row by row.
        roads: Pairs [i, j]: a road leads from location i to j. By default the competition's.
        goal: Where to go. By default the end of the first row.
        initial_location: Where the car starts.
        initial_spares: Where spares lie. By default in the odd rows, and at both ends of the even
            ones but the first.
        flat_rate: The chance of a flat tire on each drive.
        goal_reward: Paid for the step taken at the goal.
        step_cost: The price of any other step.
    """
    side = checks.whole_number("side", side, 3, _MAX_SIDE)
    if side % 2 == 0:
        raise JaxupoError(f"side must be odd, such as {side - 1} or {side + 1}, not {side}.")
    locations = side * (side + 1) // 2
    roads = _instance.pairs("roads", _instance.given(roads, _roads(side)), locations)
    goal = _instance.index("goal", _instance.given(goal, side - 1), locations)
    initial_location = _instance.index("initial_location", initial_location, locations)
    initial_spares = _instance.given(initial_spares, _spares(side))
    initial_spares = _instance.indices("initial_spares", initial_spares, locations)
    flat_rate = checks.probability("flat_rate", flat_rate)
    goal_reward = checks.number("goal_reward", goal_reward)
    step_cost = checks.number("step_cost", step_cost)

    exits = [list(dict.fromkeys(j for i, j in roads if i == at)) for at in range(locations)]
    most_exits = max(1, *map(len, exits))
    destinations = [end for ends in exits for end in (ends + [0] * most_exits)[:most_exits]]
    packing = Packing.up_to(Trip(locations - 1, True, True, full(locations)))

    def step(
        key: chex.PRNGKey, state: Packed[Trip], action: jax.Array
    ) -> tuple[Packed[Trip], jax.Array, jax.Array]:
        location, flat, carrying, spares = state.unpack()
        drives = (action >= DRIVE) & ~flat
        loads = (action == LOAD) & spares[location]
        changes = (action == CHANGE) & carrying
        destination = lookup_int(destinations, location * most_exits + (action - DRIVE))
        trip = Trip(
            location=jnp.where(drives, destination, location),
            flat=(flat & ~changes) | (drives & Noise(key).bernoulli(0, flat_rate)),
            carrying=(carrying & ~changes) | loads,
            spares=spares & spares.set(location, action != LOAD),
        )
        arrived = location == goal
        return packing.pack(trip), pick(arrived, goal_reward, -step_cost), arrived

    def legal_actions(state: Packed[Trip]) -> jax.Array:
        ways = lookup_int([len(ends) for ends in exits], state.unpack().location)
        always = jnp.asarray(True)
        return jnp.stack([always, always, *(ways > road for road in range(most_exits))])

    def make_state(
        location: int = initial_location,
        flat: bool = False,
        carrying: bool = False,
        spares: Sequence[int] = initial_spares,
    ) -> Packed[Trip]:
        trip = Trip(
            _instance.index("location", location, locations),
            checks.flag("flat", flat),
            checks.flag("carrying", carrying),
            _instance.bit_set("spares", spares, locations),
        )
        return packing.pack(trip)

    def show_state(state: Packed[Trip]) -> str:
        location, flat, carrying, spares = state.unpack()
        ways = (f"{road} leads to {end}" for road, end in enumerate(exits[int(location)]))
        return (
            f"location: {location} (goal: {goal})\nroads: {', '.join(ways) or 'none'}\n"
            f"tire: {'flat' if flat else 'sound'}, {'a' if carrying else 'no'} spare on board\n"
            f"spares: {spares.indices()}"
        )

    return Domain(
        name="triangle-tireworld",
        num_actions=DRIVE + most_exits,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        legal_actions=legal_actions,
        action_names=["load spare", "change tire", *(f"drive {k}" for k in range(most_exits))],
        make_state=make_state,
        show_state=show_state,
    )


def _numbering(side: int) -> dict[tuple[int, int], int]:
    places = ((row, column) for row in range(side) for column in range(side - row))
    return {place: location for location, place in enumerate(places)}


def _roads(side: int) -> list[list[int]]:
    numbers = _numbering(side)
    roads = []
    for (row, column), start in numbers.items():
        along, inward, outward = (row, column + 1), (row - 1, column + 1), (row + 1, column)
        ends = {
            (0, 0): (along, inward, outward),
            (0, 1): (along, outward),
            (1, 0): (inward, outward),
            (1, 1): (inward,),
        }[row % 2, column % 2]
        roads += [[start, numbers[end]] for end in ends if end in numbers]
    return roads


def _spares(side: int) -> list[int]:
    return [
        location
        for (row, column), location in _numbering(side).items()
        if row % 2 == 1 or (row > 0 and column in (0, side - row - 1))
    ]
