"""The envelope of memories, alone and around each search."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.simulation.fingerprint import Fingerprint
from jaxupo.simulation.memory import opened, sealed

HERE, THERE = (Fingerprint(np.uint32(1), np.uint32(high)) for high in (2, 3))
PAYLOAD = {"values": np.float32([1, np.nan]), "nothing": None, "count": np.int32(3)}


@pytest.mark.parametrize(
    ("root", "steps_left", "said"),
    [
        (HERE, 5, (True, True, 0)),
        (HERE, 2, (False, True, 3)),
        (THERE, 5, (False, True, 1)),
        (HERE, 6, (False, False, 1)),
    ],
)
def test_it_says_where_it_is_from(root, steps_left, said):
    recalled = opened(sealed(PAYLOAD, HERE, jnp.int32(5), True), PAYLOAD, root, steps_left)
    assert (recalled.is_same, recalled.is_this_episode, recalled.steps_since) == said
    jax.tree.map(np.testing.assert_array_equal, recalled.payload, PAYLOAD)


def test_nothing_is_left_of_a_search_that_was_not_finite():
    memory = sealed(PAYLOAD, HERE, jnp.int32(5), False)
    assert not any(leaf.any() for leaf in jax.tree.leaves(memory))
    recalled = opened(memory, PAYLOAD, Fingerprint(0, 0), 0)
    assert not recalled.is_same and not recalled.is_this_episode


def test_each_planner_refuses_the_memory_of_each_other():
    def planner(agent, iterations=50, **actions):
        step = lambda key, state, action: (state, 0.0, False)  # noqa: E731
        domain = jaxupo.Domain(horizon=3, reset=print, step=step, **actions or {"num_actions": 2})
        return jaxupo.planner(domain, iterations, agent=agent, memory=True)

    plans = [
        *map(planner, ("mcts", "paired", "graph", "mpc")),
        planner("mcts", 60),
        planner("mcts", action_space=jaxupo.Box(0, 1)),
        planner("mpc", action_space=jaxupo.Box(0, 1)),
        planner("mpc", action_space=jaxupo.MultiBinary(2)),
    ]
    memories = {plan: plan.empty_memory(0) for plan in plans}
    for plan, other in itertools.permutations(plans, 2):
        with pytest.raises(jaxupo.JaxupoError, match="memory from this planner"):
            plan(jax.random.key(0), 0, memory=memories[other])
