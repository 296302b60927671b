"""Playing whole episodes."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxupo
from jaxupo import JaxupoError
from tests.plain import assert_mean
from tests.plain.tables import HORIZON, as_domain, exact_q, random_tables

pytestmark = pytest.mark.usefixtures("strict_ranks")

TABLES = random_tables(0)


def simple(step, horizon=3, **fields):
    return jaxupo.Domain(
        num_actions=2, horizon=horizon, reset=lambda key: jnp.int32(0), step=step, **fields
    )


@functools.cache
def random_play(episodes=20_000, seed=0):
    return jaxupo.evaluate(as_domain(TABLES), agent="random", episodes=episodes, seed=seed)


def test_random_play_earns_the_exact_discounted_return_and_stops_at_the_end():
    result = random_play()
    assert_mean(result.returns, exact_q(TABLES, HORIZON, optimal=False).mean())
    counting = TABLES._replace(reward=np.ones_like(TABLES.reward), discount=1)
    assert_mean(result.lengths, exact_q(counting, HORIZON, optimal=False).mean())


def test_the_summary_figures():
    result = random_play(30)
    assert (result.episodes, result.decisions) == (30, result.lengths.sum())
    assert result.std_return == pytest.approx(stats.tstd(result.returns))
    interval = result.mean_return - result.ci99, result.mean_return + result.ci99
    expected = stats.t.interval(0.99, 29, result.returns.mean(), stats.sem(result.returns))
    assert interval == pytest.approx(expected)
    assert result.compile_seconds > 0 and result.run_seconds > 0
    one = dataclasses.replace(result, returns=result.returns[:1])
    assert math.isnan(one.std_return) and math.isnan(one.ci99)


def test_a_return_depends_on_the_seed_and_the_episodes_number_alone():
    np.testing.assert_array_equal(random_play(30).returns, random_play().returns[:30])
    assert not np.array_equal(random_play(30, seed=2**32).returns, random_play(30).returns)


def test_the_planner_cannot_foresee_the_real_draw():
    def guess(key, state, action):
        return state, action == jaxupo.Noise(key).integer(0, 2), False

    result = jaxupo.evaluate(simple(guess, 2), episodes=8000, agent="mcts", iterations=2)
    assert_mean(result.returns[:, None] == np.arange(3), [0.25, 0.5, 0.25])


def test_the_planner_gets_the_steps_left_and_the_params():
    def step(key, state, action):
        return action, 0.0 + (action == 0), False

    def leaf_value(state, steps_left, params):
        return params["bonus"] * state * steps_left

    # Action 0 pays 1. The leaf value prefers action 1 while three or more steps follow it.
    options = {"agent": "mcts", "iterations": 2, "leaf_value": leaf_value}
    result = jaxupo.evaluate(simple(step, 5), episodes=3, params={"bonus": 0.4}, **options)
    assert result.returns.tolist() == [3, 3, 3]


def test_an_episode_with_no_legal_action_is_empty():
    stuck = simple(lambda k, s, a: (s, jnp.nan, False), legal_actions=lambda s: jnp.zeros(2, bool))
    result = jaxupo.evaluate(stuck, episodes=2, agent="random")
    assert (result.mean_return, result.decisions) == (0, 0)


@pytest.mark.parametrize(
    ("agent", "bad", "place"),
    [("mcts", -jnp.inf, "search.*step 1"), ("random", jnp.nan, "episode.*step 2")],
)
def test_a_reward_that_is_not_finite_is_reported(agent, bad, place):
    def step(key, state, action):
        return state + 1, jnp.where((state == 1) & (action == 1), bad, 1.0), False

    with pytest.raises(JaxupoError, match=f"{place} of episode"):
        jaxupo.evaluate(simple(step), episodes=40, agent=agent, iterations=8)


def test_the_progress_bar_is_for_terminals(capsys):
    domain = simple(lambda key, state, action: (state, jax.random.uniform(key), False))
    jaxupo.evaluate(domain, episodes=2, agent="random")
    assert capsys.readouterr() == ("", "")
    jaxupo.evaluate(domain, episodes=2, agent="random", progress=True)
    output = capsys.readouterr()
    assert output.out == "" and "/2 episodes" in output.err


@pytest.mark.parametrize(
    "options", [{"episodes": 0}, {"seed": -1}, {"seed": 1.5}, {"chunk_size": 0}], ids=str
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(JaxupoError, match=f"^{next(iter(options))} must be"):
        jaxupo.evaluate(jaxupo.make("bandit"), agent="random", **options)
