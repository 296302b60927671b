"""Sailing Wind: cross a lake from corner to corner while the wind shifts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import Domain, JaxupoError, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._packing import Count, Packed, Packing
from jaxupo_domains._tables import lookup, lookup_int, real, whole

DIRECTIONS = (
    *("north", "north-east", "east", "south-east"),
    *("south", "south-west", "west", "north-west"),
)
_EAST = (0, 1, 1, 1, 0, -1, -1, -1)  # the change in x for each direction
_NORTH = (1, 1, 0, -1, -1, -1, 0, 1)  # the change in y


@exportable("sailing_wind.Boat")
class Boat(NamedTuple):
    x: Count
    y: Count
    wind: Count  # the direction it blows toward


def sailing_wind(
    *,
    size: int = 15,
    left_turn_rates: float | Sequence[float] = (0.3, 0.4, 0.4, 0.4, 0.4, 0.3, 0.3, 0.3),
    right_turn_rates: float | Sequence[float] = (0.3, 0.3, 0.3, 0.3, 0.4, 0.4, 0.4, 0.4),
    move_cost: float = 1.0,
    angle_cost: float = 1.0,
) -> Domain:
    """Sail from one corner of a lake to the opposite one while the wind shifts.

    The boat starts in the south-west, at x = y = 0, and the episode ends in the north-east. It
    moves in eight directions, but never straight into the wind. A wind is named by where it blows
    toward: `make_state(x=3, y=7, wind="east")`.

    Args:
        size: The side of the square lake.
        left_turn_rates: The chance that the wind turns 45° anticlockwise: one for each wind,
            going clockwise from north, or one for all.
        right_turn_rates: The same for a clockwise turn.
        move_cost: The price of any move.
        angle_cost: The extra price of each 45° between the move and the wind.
    """
    edge = checks.whole_number("size", size, 2, 2**14) - 1
    turns_left = _instance.rates("left_turn_rates", left_turn_rates, 8)
    turns_right = _instance.rates("right_turn_rates", right_turn_rates, 8)
    _check_turns(turns_left, turns_right)
    move_cost = checks.number("move_cost", move_cost)
    angle_cost = checks.number("angle_cost", angle_cost)
    packing = Packing.up_to(Boat(edge, edge, 7))

    def next_wind(key: chex.PRNGKey, wind: jax.Array) -> jax.Array:
        draw = Noise(key).uniform(0)
        left, right = draw < lookup(turns_left, wind), 1 - draw <= lookup(turns_right, wind)
        return (wind - whole(left) + whole(right)) & 7

    def step(
        key: chex.PRNGKey, state: Packed[Boat], heading: jax.Array
    ) -> tuple[Packed[Boat], jax.Array, jax.Array]:
        x, y, wind = state.unpack()
        x, y = x + lookup_int(_EAST, heading), y + lookup_int(_NORTH, heading)
        angle = jnp.minimum((heading - wind) & 7, (wind - heading) & 7)
        cost = real(move_cost) + real(angle_cost) * real(angle)
        return packing.pack(Boat(x, y, next_wind(key, wind))), -cost, (x == edge) & (y == edge)

    def legal_actions(state: Packed[Boat]) -> jax.Array:
        x, y, wind = state.unpack()
        x_fits, y_fits = ({-1: at > 0, 0: True, 1: at < edge} for at in (x, y))
        return jnp.stack(
            [
                (wind != (heading + 4) % 8) & x_fits[_EAST[heading]] & y_fits[_NORTH[heading]]
                for heading in range(8)
            ]
        )

    def make_state(x: int = 0, y: int = 0, wind: str = "north") -> Packed[Boat]:
        x, y = _instance.index("x", x, edge + 1), _instance.index("y", y, edge + 1)
        return packing.pack(Boat(x, y, _instance.choice("wind", wind, DIRECTIONS)))

    def show_state(state: Packed[Boat]) -> str:
        x, y, wind = map(int, state.unpack())
        return f"boat: x {x}, y {y}\ngoal: x {edge}, y {edge}\nwind: toward {DIRECTIONS[wind]}"

    return Domain(
        name="sailing-wind",
        num_actions=8,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        legal_actions=legal_actions,
        action_names=[f"sail {direction}" for direction in DIRECTIONS],
        make_state=make_state,
        show_state=show_state,
    )


def _check_turns(left: Sequence[Any], right: Sequence[Any]) -> None:
    for wind, total in zip(DIRECTIONS, map(sum, zip(left, right, strict=True)), strict=True):
        if not checks.is_traced(total) and total > 1 + 1e-6:
            raise JaxupoError(
                f"left_turn_rates and right_turn_rates sum to {total:g} for the wind toward "
                f"{wind}. Make them sum to at most 1."
            )
