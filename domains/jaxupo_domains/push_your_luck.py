"""Push Your Luck (IPPC 2018): roll dice for new faces, and cash out before one repeats."""

import functools
from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, Noise
from jaxupo.problem import checks
from jaxupo.problem.domain import MAX_ACTIONS
from jaxupo_domains import _instance
from jaxupo_domains._tables import only_if, pick

CASH_OUT = 0


def push_your_luck(
    *,
    dice: int = 3,
    faces: int = 6,
    face_values: float | Sequence[float] | None = None,
    face_rates: Sequence[float] | None = None,
) -> Domain:
    """Roll dice to mark new faces, and cash out before a face comes up twice.

    Bit i of the action rolls die i. A repeated face clears all marks. Action 0 clears them too,
    and pays the product of the marked faces' values, which is 1 if there are none. Faces are
    numbered from 0, and the state is the set of marked ones: `make_state(marked=[3, 5])`.

    Args:
        dice: How many there are. They are all alike.
        faces: How many faces each has.
        face_values: The value of each face, or one for all. By default 0.5, 1, 1.5, ...
        face_rates: The chance of each face. By default the dice are fair.
    """
    dice = checks.whole_number("dice", dice, 1, MAX_ACTIONS.bit_length() - 1)
    faces = checks.whole_number("faces", faces, 1, _instance.MAX_CELLS)
    face_values = _instance.given(face_values, [0.5 * (face + 1) for face in range(faces)])
    face_values = _instance.each("face_values", face_values, checks.number, faces)
    if face_rates is not None:
        face_rates = _instance.distribution("face_rates", face_rates, faces)

    def roll(noise: Noise, die: int) -> jax.Array:
        if face_rates is None:
            return noise.integer(die, faces)
        return noise.categorical(die, face_rates)

    def winnings(marked: BitSet) -> jax.Array:
        factors = (pick(marked[face], value, 1) for face, value in enumerate(face_values))
        return functools.reduce(jnp.multiply, factors)

    def step(
        key: chex.PRNGKey, marked: BitSet, action: jax.Array
    ) -> tuple[BitSet, jax.Array, bool]:
        noise, cleared = Noise(key), action == CASH_OUT
        reward = pick(cleared, winnings(marked), 0)
        for die in range(dice):
            face = BitSet.from_indices(faces).set(roll(noise, die))
            shown = only_if((action & (1 << die)) != 0, face)
            cleared |= (marked & shown).any()
            marked |= shown
        return only_if(~cleared, marked), reward, False

    def make_state(marked: Sequence[int] = ()) -> BitSet:
        return _instance.bit_set("marked", marked, faces)

    return Domain(
        name="push-your-luck",
        num_actions=2**dice,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        action_names=["cash out", *(_roll_name(action, dice) for action in range(1, 2**dice))],
        make_state=make_state,
        show_state=lambda marked: f"marked: {marked.indices()}\nworth: {winnings(marked):g}",
    )


def _roll_name(action: int, dice: int) -> str:
    return "roll " + "+".join(str(die) for die in range(dice) if action >> die & 1)
