"""The contract leaves out no option and no agent."""

import jax
import numpy as np
import pytest

from jaxupo.agents import AGENTS
from jaxupo.options import OPTIONS
from tests.contract import problems
from tests.contract.programs import GUIDES, MEMORY, PROGRAMS, SEARCHING, TWINS, VALUES, planner_for

INTERACTING = [
    *[("memory", other) for other in ("trees", "prior", "leaf_value", "seconds", "iterations")],
    *[("memory", other) for other in ("transpositions", "pairing", "root")],
    *[("leaf_value", other) for other in ("rollout_length", "lookahead", "prior", "trees")],
    ("rollout_policy", "rollout_length"),
    ("seconds", "trees"),
    ("trees", "prior"),
    ("iterations", "capacity"),
    ("elimination", "min_samples"),
]


def test_every_option_has_values():
    assert set(VALUES) == set(OPTIONS)


@pytest.mark.parametrize("name", OPTIONS)
def test_every_value_occurs_in_a_program(name):
    assert VALUES[name]
    if OPTIONS[name].static:
        assert {each.static[name] for each in PROGRAMS if name in each.static} == set(VALUES[name])
    else:
        assert any(name in each.traced for each in PROGRAMS)


@pytest.mark.parametrize("twin", TWINS)
def test_a_twin_has_the_search_of_aupo_and_a_program_with_its_own_options(twin):
    assert AGENTS[twin].search is AGENTS["aupo"].search
    own = set(AGENTS[twin].options) - set(AGENTS["aupo"].options)
    assert any(twin in each.agents and own <= each.names for each in PROGRAMS)


@pytest.mark.parametrize("names", [*INTERACTING, *zip(GUIDES)], ids=" with ".join)
def test_options_that_interact_meet_in_a_program(names):
    in_use = [{n for n in each.names if each.static.get(n) is not False} for each in PROGRAMS]
    assert any(set(names) <= each for each in in_use)


@pytest.mark.parametrize("agent", sorted(set(AGENTS) - set(SEARCHING)))
def test_an_agent_that_does_not_search_takes_any_legal_action(agent):
    plan, problem = planner_for(agent, MEMORY), problems.SHORT["a dead end"]
    found = [plan(problem, seed=seed) for seed in range(8)]
    assert set(np.ravel([each.action for each in found])) == set(problem.actions(0))
    assert all(each.finite.all() and not each.visits.any() for each in found)
    jax.tree.map(np.testing.assert_array_equal, found[0], plan.one_by_one(problem))
