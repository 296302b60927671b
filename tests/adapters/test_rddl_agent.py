"""jaxupo in pyRDDLGym's own loop."""

import pytest

import jaxupo

pytest.importorskip("pyRDDLGym")

import pyRDDLGym

from scripts.rddl_survey import read_model
from tests.adapters.small_rddl import write

FLUENTS = """lit(o) : {state-fluent, bool, default = false};
tier : {state-fluent, e, default = @lo};
light(o) : {action-fluent, bool, default = false}; pick : {action-fluent, e, default = @lo};
bet : {action-fluent, int, default = 0};"""
CPFS = "lit'(?o) = lit(?o) | light(?o); tier' = pick;"
RULES = "action-preconditions { bet >= 0; bet <= 2; bet > 0 => tier == @hi; };"
REWARD = "2 * (sum_{?o : o} [lit(?o)]) + 10 * bet"


@pytest.mark.parametrize(("vectorized", "memory"), [(False, True), (True, False)])
def test_pyrddlgym_drives_the_agent_to_the_best_return(tmp_path, vectorized, memory):
    model = read_model(write(tmp_path, FLUENTS, CPFS, RULES, REWARD, concurrent=2))
    env = pyRDDLGym.RDDLEnv(model, None, enforce_action_constraints=True, vectorized=vectorized)
    agent = jaxupo.rddl_agent(env, agent="paired", iterations=4000, memory=memory)
    # One lamp and @hi, then 2 is bet at each of four steps. The last is free, and too late to pay.
    assert agent.evaluate(env, episodes=2)["min"] == 4 * 2 + 4 * 20


def test_anything_else_is_refused():
    with pytest.raises(jaxupo.JaxupoError, match="environment from pyRDDLGym"):
        jaxupo.rddl_agent("SysAdmin_MDP_ippc2011")
