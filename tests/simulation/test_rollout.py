"""The one rollout, as searches and explanations use it, on a walk whose rewards are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.actions.kinds import codec_of
from jaxupo.actions.listed import ANY
from jaxupo.problem.hashing import Stream
from jaxupo.simulation import leaves, plain, rollout
from jaxupo.simulation.guides import Guides
from jaxupo.simulation.model import side_by_side
from jaxupo.simulation.task import Scenario
from jaxupo.simulation.tracing import trace_model

STREAM, GOAL, DEAD_END = Stream(np.uint32(1), np.uint32(2)), 4, 12
# Action 1 goes on by one and pays the place. Action 0 stays, and is legal only in place 1.
WALK = jaxupo.Domain(
    num_actions=2,
    horizon=10,
    reset=lambda key: jnp.int32(0),
    step=lambda key, place, action: (place + action, place * action, place + action == GOAL),
    legal_actions=lambda place: jnp.stack([place == 1, place != DEAD_END]),
)
CASES = {  # the start, the steps left, the rewards up to a limit of 3, and the leaf's place
    "cut": (5, 10, [5, 6, 7], 8),
    "ended": (2, 10, [2, 3, 0], None),
    "a dead end": (10, 10, [10, 11, 0], None),
    "cut at a dead end": (9, 10, [9, 10, 11], None),
    "out of steps": (5, 2, [5, 6, 0], None),
}


def test_both_ways_of_playing_count_rewards_and_leaves_alike():
    guides = Guides(lambda *_: 1, lambda place, steps_left, _: 100.0 * place + steps_left)
    model, _ = trace_model(WALK, jnp.int32(0), guides)
    starts, left, rewards, ends = zip(*CASES.values(), strict=True)
    starts, left, zeros = jnp.int32(starts), jnp.int32(left), jnp.zeros(len(CASES), jnp.int32)
    simulator = rollout.Simulator(
        model=side_by_side(model, len(CASES)),
        num_actions=2,
        steps_left=left,
        limit=jnp.minimum(left, 3),
        discount=zeros + 0.5,
        dtype=np.dtype("float32"),
        can_end=True,
        most_steps=3,
    )

    def play():
        scenario = Scenario.of(STREAM, zeros)
        recorded, steps = rollout.play_recorded(simulator, scenario, starts, lambda step: step)
        both = recorded, rollout.play_on(simulator, scenario, starts, zeros, zeros > 0)
        return steps, [
            (rollout.earned(simulator, zeros, x), leaves.beyond(simulator, x)) for x in both
        ]

    steps, totals = jax.jit(play)()
    assert steps.reward.T.tolist() == list(rewards)
    for earned, beyond in totals:
        assert earned.tolist() == (np.array(rewards) @ [1, 0.5, 0.25]).tolist()
        assert beyond.tolist() == [0 if end is None else (100 * end + 7) / 8 for end in ends]


@pytest.mark.parametrize(
    ("start", "codes", "places", "rewards"),
    [
        (1, [0, 1, 0, ANY, 1], [1, 1, 2, 3, 3], [0, 1, 2, 3, 0]),
        (10, [7, 0, 1, 1, 1], [10, 11, 11, 11, 11], [10, 11, 0, 0, 0]),
    ],
)
def test_a_followed_sequence_is_repaired_and_never_steps_past_the_end(
    start, codes, places, rewards
):
    steps = jax.jit(lambda *given: plain.follow(codec_of(WALK), STREAM, *given, 3))(
        jnp.int32(start), jnp.int32(codes)
    )
    assert steps.state.T.tolist() == [places] * 3
    assert steps.reward.T.tolist() == [rewards] * 3
