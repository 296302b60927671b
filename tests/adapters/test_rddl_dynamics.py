import jax
import numpy as np
import pytest

import jaxupo
from jaxupo import JaxupoError
from jaxupo.compiler.rewriting import packing
from jaxupo.compiler.rewriting.keys import cheap_key
from jaxupo.problem.calls import checked_legal_actions
from jaxupo.problem.hashing import Stream
from jaxupo.simulation.tracing import trace_model

pytest.importorskip("pyRDDLGym")

from scripts.rddl_survey import Reference

KEY = jax.random.key(0)


def test_horizon_discount_and_start_are_the_instances(greenhouse):
    domain = greenhouse()
    assert (domain.horizon, domain.discount) == (12, 0.9)
    assert domain.state_text(domain.reset(KEY)) == "is-ripe(b) crates=0"


def test_a_step_follows_the_cpfs_and_returns_only_state(greenhouse, successors):
    domain = greenhouse()
    action = domain.action_names.index("water(a) + harvest(b)")
    states, rewards, done = successors(domain, domain.reset(KEY), action, 4000)
    assert set(states) == {"is-ripe", "crates"}
    np.testing.assert_allclose(np.mean(np.asarray(states["is-ripe"]), 0), [0.25, 0, 0], atol=0.02)
    assert set(np.asarray(rewards)) == set(np.asarray(states["crates"])) == {1}
    assert not done.any()


@pytest.mark.parametrize(
    "edits", [(), (("termination", "state-invariants"), ("crates >= 6", "crates < 6"))]
)
def test_termination_or_a_broken_invariant_ends_the_episode(greenhouse, edits):
    domain = greenhouse(*edits)
    action = domain.action_names.index("harvest(b)")
    done = [bool(domain.step(KEY, domain.make_state(crates=n), action)[2]) for n in (4, 5)]
    assert done == [False, True]


def test_strict_promotion_does_not_reach_the_compiled_model(greenhouse):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        domain = greenhouse()
        state, reward, _ = domain.step(KEY, domain.reset(KEY), 0)
        assert (reward, domain.legal_actions(state).sum()) == (0, 8)


def test_a_terminal_start_is_refused(greenhouse):
    with pytest.raises(JaxupoError, match="initial state is terminal"):
        greenhouse(("is-ripe(b);", "crates = 6;"))


@pytest.mark.parametrize(
    "values",
    [{"is_ripe": [1, 0]}, {"is_ripe": [2, 0, 0]}, {"crates": 1.5}, {"crates": "x"}, {"crate": 1}],
)
def test_make_state_refuses_what_does_not_fit(greenhouse, values):
    with pytest.raises(JaxupoError, match=r"must have shape|Did you mean 'crates'"):
        greenhouse().make_state(**values)


def test_make_state_takes_enumerated_values_by_name():
    domain = jaxupo.make("rddl:ChromaticDice_ippc2018")
    assert "current-phase=@assign" in domain.state_text(domain.make_state(current_phase="@assign"))


@pytest.mark.parametrize(
    "name", ["SysAdmin_MDP_ippc2011", "Tamarisk_MDP_ippc2014", "EarthObservation_ippc2018"]
)
def test_random_returns_agree_with_the_simulator(name):
    domain = jaxupo.make(f"rddl:{name}")
    ours = np.asarray(jaxupo.evaluate(domain, episodes=500, seed=0, agent="random").returns)
    theirs = Reference.of(name).random_returns(domain.action_names, episodes=50)
    error = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
    assert abs(ours.mean() - theirs.mean()) < 3 * error


@pytest.mark.parametrize("name", ["Tamarisk_MDP_ippc2014", "RedFinnedBlueEye_ippc2018"])
def test_the_searchs_scalar_model_is_the_domain(name):
    domain = jaxupo.make(f"rddl:{name}")

    def one_step(state, key):
        model, packed = trace_model(domain, state)
        legal, stream = checked_legal_actions(domain, state), Stream.from_key(key)
        action = jax.random.categorical(key, np.log(1e-30) * ~legal)
        ours, theirs = (
            model.step(stream, packed, action),
            domain.step(cheap_key(stream), state, action),
        )
        masks = model.legal and (model.legal(packed), packing.as_words([legal]))
        return theirs[0], ((ours[:2], (packing.pack(theirs[0]), theirs[1])), masks)

    play = jax.jit(lambda keys: jax.lax.scan(one_step, domain.reset(KEY), keys)[1])
    for pair in filter(None, play(jax.random.split(KEY, 40))):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), *pair)


def test_planning_beats_random_play_and_keeps_to_the_mask(greenhouse):
    domain = greenhouse()
    planned = jaxupo.evaluate(domain, episodes=32, seed=0, iterations=200)
    random = jaxupo.evaluate(domain, episodes=200, seed=0, agent="random")
    assert planned.mean_return - planned.ci99 > random.mean_return + random.ci99
    state = domain.reset(KEY)
    decision = jax.jit(jaxupo.planner(domain, iterations=50))(KEY, state)
    np.testing.assert_array_equal(decision.visits > 0, domain.legal_actions(state))
