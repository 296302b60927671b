"""`learn` against exact optima, and what it promises of its budget and its policy."""

import dataclasses
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.learning import training
from jaxupo.learning.learner import Budget, Learner
from tests.compiling import QUICKLY
from tests.learning.problems import KEY, SHELF, optimal_values, store

STEPS = 500_000


@pytest.fixture(scope="module")
def policy():
    return jaxupo.learn(store(), steps=STEPS)


def test_it_comes_near_the_optimum_with_legal_actions(policy):
    best = optimal_values()[-1, 0]
    result = jaxupo.evaluate(store(), policy=policy, episodes=4096)  # it raises on an illegal one
    assert result.mean_return == pytest.approx(best, abs=0.015 * best)


def test_its_values_are_near_the_optimal_ones(policy):
    stocks, exact = jnp.arange(4), optimal_values()
    for steps_left in (0, 2, 6):
        values = jax.vmap(policy.value, (0, None))(stocks, steps_left)
        np.testing.assert_allclose(values, exact[steps_left, :4], atol=1)
    assert policy.value(0) == policy.value(0, store().horizon)


def test_it_is_a_pytree_and_a_pure_function(policy, strict_ranks):
    stocks = jnp.arange(SHELF + 1)
    act = jax.jit(lambda policy: jax.vmap(policy, (None, 0, None))(KEY, stocks, 5))
    actions = act(policy)
    assert actions.dtype == np.int32 and (stocks + actions <= SHELF).all()
    assert actions[1] == policy(KEY, 1, 5) > 0
    np.testing.assert_array_equal(act(pickle.loads(pickle.dumps(policy))), actions)


def test_a_state_of_another_shape_is_refused(policy):
    with pytest.raises(jaxupo.JaxupoError, match=r"3 numbers, but the policy reads .* 1 numbers"):
        policy(KEY, jnp.zeros(3, int))


def test_its_curve_keeps_to_the_budget_and_plots(policy, tmp_path):
    curve = policy.curve
    assert (np.diff(curve.steps) > 0).all() and 0.8 * STEPS < curve.steps[-1] <= 1.02 * STEPS
    assert curve.mean_return[curve.chosen] > curve.mean_return.max() - curve.ci99.max()
    curve.plot(tmp_path / "curve.png")
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def cached(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "learning"))


@pytest.mark.thorough
def test_a_seed_repeats_exactly_also_from_the_cache(cached, caplog):
    def weights(seed):
        learned = jaxupo.learn(store(), steps=50_000, seed=seed, cache=True)
        return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(learned)])

    first = weights(1)
    with caplog.at_level("INFO", "jaxupo"):
        np.testing.assert_array_equal(weights(1), first)
    assert "Compiling" not in caplog.text and (weights(2) != first).any()


@pytest.mark.thorough
def test_a_time_is_kept_on_its_clock(cached):
    ticks = iter(range(10**6))
    curve = Learner(store(), Budget(300, None, ticks.__next__), 0, True).run().curve
    assert 280 < curve.seconds[-1] < 320


@pytest.mark.thorough
def test_ctrl_c_keeps_what_was_learned(cached, monkeypatch):
    train, rounds = training.Training.train, iter(range(30))

    def interrupted(self, progress):
        if next(rounds, None) is None:
            raise KeyboardInterrupt
        train(self, progress)

    monkeypatch.setattr(training.Training, "train", interrupted)
    curve = jaxupo.learn(store(), seconds=1000, cache=True).curve
    random = jaxupo.evaluate(store(), agent="random")
    assert curve.mean_return[curve.chosen] > random.mean_return + 2 * random.ci99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seconds": 1, "steps": 1}, "not both"),
        ({"seconds": -1}, "seconds must be"),
        ({"steps": 0.5}, "steps must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_a_bad_argument_is_refused(arguments, message):
    with pytest.raises(jaxupo.JaxupoError, match=message):
        jaxupo.learn(store(), **arguments)


def test_too_large_a_state_is_refused():
    huge = dataclasses.replace(
        store(), reset=lambda key: jnp.zeros((300, 300)), step=lambda key, x, action: (x, 0, False)
    )
    with pytest.raises(jaxupo.JaxupoError, match="90,000 entries, and learn takes up to 65,536"):
        jaxupo.learn(dataclasses.replace(huge, legal_actions=None))


@pytest.mark.thorough
def test_a_nan_reward_is_an_error():
    broken = dataclasses.replace(store(), step=lambda key, x, order: (x, 0 / (order - 1), False))
    with pytest.raises(jaxupo.JaxupoError, match="reward in training was NaN"):
        jaxupo.learn(broken, steps=50_000)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal.")
def test_ctrl_c_has_the_command_save(run_python, tmp_path):
    """Its last check outlasts the time that other commands get to end."""
    code = """
import os, signal, sys, time
from jaxupo.cli import main
from jaxupo.learning.training import Training
from jaxupo.learning.validation import Validation
check = Validation.check
Training.train = lambda *_: (os.kill(os.getpid(), signal.SIGINT), time.sleep(60))
Validation.check = lambda *arguments: time.sleep(1.5) or check(*arguments)
sys.argv[1:] = "learn bandit --seconds 1000 --out a.policy".split()
main()
"""
    done = run_python(tmp_path, "-c", code, JAX_NUM_CPU_DEVICES="1", **QUICKLY)
    assert done.returncode == 0, done.stderr
    assert jaxupo.Policy.load(tmp_path / "a.policy", jaxupo.make("bandit")).curve.chosen == 0


@pytest.mark.thorough
def test_two_devices_learn_together_also_in_64_bit_mode(run_python, tmp_path):
    code = (
        "import jaxupo; curve = jaxupo.learn(jaxupo.make('bandit'), steps=200_000).curve; "
        "print(curve.mean_return[curve.chosen] + curve.ci99[curve.chosen])"
    )
    done = run_python(tmp_path, "-c", code, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1", **QUICKLY)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) > 10  # the best arms pay 10, and the others 9
