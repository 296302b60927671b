"""Earth Observation (IPPC 2018): aim an orbiting camera at targets under changing clouds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._grid import Grid
from jaxupo_domains._packing import Count, Packed, Packing, full
from jaxupo_domains._tables import lookup, real, whole

VISIBILITIES = ("high", "medium", "low")
NORTH_EAST, SOUTH_EAST, EAST, IMAGE = range(4)

_PAPER_GRID = Grid(4, 4)
_PAPER_TARGETS = (8,)
_PAPER_FOCUS = 2
_PAPER_HAZY = (0, 6, 8, 9, 12, 13, 15)  # start with medium visibility, and the rest with high
_PAPER_WEATHER = (
    (0.801267, 0.178733, 0.02),
    (0.10245, 0.800057, 0.097493),
    (0.02, 0.227234, 0.752766),
)


@exportable("earth_observation.Orbit")
class Orbit(NamedTuple):
    # Clouds over other patches than the targets never affect a reward, but they do tell states
    # apart in the authors' search tree.
    visibility: tuple[Count, ...]
    longitude: Count
    latitude: Count
    wanted: BitSet  # over patches: the targets that still lack an image


def earth_observation(
    *,
    longitudes: int = 4,
    latitudes: int = 4,
    targets: Sequence[int] | None = None,
    initial_focus: int | None = None,
    initial_visibility: str | Sequence[str] | None = None,
    weather_rates: Sequence[Sequence[float]] = _PAPER_WEATHER,
    failure_rates: float | Sequence[float] = (0.049464, 0.114411, 1.0),
    target_cost: float = 1.0,
    slew_cost: float = 1.0,
    image_cost: float = 1.0,
) -> Domain:
    """Aim an orbiting camera so that it takes an image of each target through the clouds.

    The focus moves one patch east on every step and wraps around. It can slew north or south as it
    goes, or take an image of the patch it is leaving. Each patch has a visibility of "high",
    "medium" or "low": `make_state(focus=8, targets=[8], visibility="high")`.

    Args:
        longitudes: Patches from west to east. The paper's map is adapted to other sizes.
        latitudes: Patches from south to north. A patch's number is
            longitude × latitudes + latitude.
        targets: The patches of which an image is wanted.
        initial_focus: The patch in view at the start.
        initial_visibility: One visibility for each patch, or one for all.
        weather_rates: For each visibility, from high to low, the chances of the three that follow.
        failure_rates: The chance that an image fails: one for each visibility, or one for all.
        target_cost: Charged each step for each target that lacks an image.
        slew_cost: The price of moving north or south.
        image_cost: The price of an image.
    """
    grid = Grid(*_instance.area(longitudes=longitudes, latitudes=latitudes))
    (longitudes, latitudes), patches = grid, grid.cells
    targets = _instance.given(targets, grid.stretched_from(_PAPER_GRID, _PAPER_TARGETS))
    all_targets = sorted(set(_instance.indices("targets", targets, patches)))
    paper_focus = grid.stretched_from(_PAPER_GRID, [_PAPER_FOCUS])[0]
    start = _instance.index("initial_focus", _instance.given(initial_focus, paper_focus), patches)
    paper_sky = [VISIBILITIES[tile in _PAPER_HAZY] for tile in grid.tiled_from(_PAPER_GRID)]
    first_sky = _instance.given(initial_visibility, paper_sky)
    _instance.choices("initial_visibility", first_sky, VISIBILITIES, patches)
    weather = _instance.items("weather_rates", weather_rates, _weather_row, len(VISIBILITIES))
    failure_rates = _instance.rates("failure_rates", failure_rates, len(VISIBILITIES))
    target_cost = checks.number("target_cost", target_cost)
    slew_cost = checks.number("slew_cost", slew_cost)
    action_costs = [slew_cost, slew_cost, 0, checks.number("image_cost", image_cost)]

    to_high = [high for high, _, _ in weather]
    to_high_or_medium = [1 - low for _, _, low in weather]
    packing = Packing.up_to(Orbit((2,) * patches, longitudes - 1, latitudes - 1, full(patches)))

    def next_visibility(noise: Noise, patch: int, now: jax.Array) -> jax.Array:
        draw = noise.uniform(patch)
        return whole(draw >= lookup(to_high, now)) + whole(draw >= lookup(to_high_or_medium, now))

    def good_images(noise: Noise, orbit: Orbit, action: jax.Array) -> BitSet:
        imaged = jnp.where(action == IMAGE, orbit.longitude * latitudes + orbit.latitude, -1)

        def succeeds(patch: int) -> jax.Array:
            failure_rate = lookup(failure_rates, orbit.visibility[patch])
            return (imaged == patch) & ~noise.bernoulli(patches + patch, failure_rate)

        return BitSet.from_flags(at in all_targets and succeeds(at) for at in range(patches))

    def step(
        key: chex.PRNGKey, state: Packed[Orbit], action: jax.Array
    ) -> tuple[Packed[Orbit], jax.Array, bool]:
        orbit, noise = state.unpack(), Noise(key)
        after = Orbit(
            visibility=tuple(next_visibility(noise, *sky) for sky in enumerate(orbit.visibility)),
            longitude=jnp.where(orbit.longitude == longitudes - 1, 0, orbit.longitude + 1),
            latitude=orbit.latitude + whole(action == NORTH_EAST) - whole(action == SOUTH_EAST),
            wanted=orbit.wanted & ~good_images(noise, orbit, action),
        )
        cost = real(target_cost) * real(orbit.wanted.count()) + lookup(action_costs, action)
        return packing.pack(after), -cost, False

    def legal_actions(state: Packed[Orbit]) -> jax.Array:
        latitude, always = state.unpack().latitude, jnp.asarray(True)
        return jnp.stack([latitude < latitudes - 1, latitude > 0, always, always])

    def make_state(
        focus: int = start,
        targets: Sequence[int] = all_targets,
        visibility: str | Sequence[str] = first_sky,
    ) -> Packed[Orbit]:
        sky = tuple(_instance.choices("visibility", visibility, VISIBILITIES, patches))
        longitude, latitude = divmod(_instance.index("focus", focus, patches), latitudes)
        wanted = _instance.members("targets", targets, all_targets, "instance's targets")
        return packing.pack(Orbit(sky, longitude, latitude, BitSet.from_indices(patches, wanted)))

    def show_state(state: Packed[Orbit]) -> str:
        sky, longitude, latitude, wanted = state.unpack()
        letters = [VISIBILITIES[int(visibility)][0].upper() for visibility in sky]
        picture = [" ".join(letters[row::latitudes]) for row in reversed(range(latitudes))]
        return "\n".join(
            [
                f"focus: {int(longitude) * latitudes + int(latitude)}",
                f"targets: {wanted.indices()}",
                "visibility, north at the top:",
                *picture,
            ]
        )

    return Domain(
        name="earth-observation",
        num_actions=4,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        legal_actions=legal_actions,
        action_names=["slew north-east", "slew south-east", "drift east", "take image"],
        make_state=make_state,
        show_state=show_state,
    )


def _weather_row(name: str, row: Any) -> list[Any]:
    return _instance.distribution(name, row, len(VISIBILITIES))
