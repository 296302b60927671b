"""Matches, self-play, and Connect Four."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import jaxupo
from jaxupo.cli import cli
from jaxupo.evaluation.statistics import Tally
from jaxupo_domains.connect_four import connect_four
from tests.games.plain_games import minimax, tic_tac_toe

KEY = jax.random.key(0)
NAME = "tests.games.plain_games:tic_tac_toe"


def first_free(key, state):
    return tic_tac_toe().legal_actions(state).argmax()


def test_seats_alternate_and_returns_are_the_agents():
    """Whoever begins gets cells 2, 4 and 6."""
    result = jaxupo.evaluate(tic_tac_toe(), policy=first_free, opponent=first_free, episodes=5)
    assert result.returns.tolist() == [1, -1, 1, -1, 1] and result.tally[:3] == (3, 0, 2)


def test_each_two_episodes_meet_the_same_chance():
    def step(key, player, action):
        return 1 - player, jax.random.normal(key), False

    dice = jaxupo.Domain(num_actions=2, horizon=3, reset=lambda _: 0, step=step, player=abs)
    returns = jaxupo.evaluate(dice, agent="random", opponent="random", episodes=6).returns
    assert (returns[::2] == -returns[1::2]).all() and len(set(returns)) == 6


def test_the_interval_is_wilsons():
    tally = Tally.of(np.array([1.0] * 30 + [0] * 8 + [-2] * 2))
    interval = stats.binomtest(34, 40).proportion_ci(0.99, "wilson")
    assert tally == pytest.approx((30, 8, 2, 0.85, *interval))


@pytest.mark.thorough
def test_the_side_with_more_iterations_wins_with_memories_and_a_trace():
    weak = {"agent": "mcts", "iterations": 5, "memory": True}
    result = jaxupo.evaluate(
        tic_tac_toe(), opponent=weak, episodes=32, iterations=500, memory=True, record=True
    )
    assert result.tally.low > 0.6 and result.opponent == "mcts"
    assert not result.trace.values[0, 1::2].any() and result.trace.values[0, 0]


@pytest.mark.thorough
def test_each_side_keeps_its_own_time():
    slow = {"agent": "mcts", "seconds": 0.02}
    result = jaxupo.evaluate(tic_tac_toe(), opponent=slow, episodes=2, seconds=0.005, cache=True)
    assert result.iterations > 9 and result.decisions >= 10


def as_flags(state):
    return *(cells >> np.arange(9) & 1 == 1 for cells in state[:2]), state[2]


def as_numbers(state):
    return *((cells << np.arange(9)).sum() for cells in state[:2]), state[2]


@pytest.mark.thorough
def test_self_play_learns_to_hold_perfect_play_and_guides_a_tiny_search():
    packed, exact = tic_tac_toe(), minimax()

    def step(key, state, cell):  # a network reads flags, but not the bits of a number
        state, *outcome = packed.step(key, as_numbers(state), cell)
        return as_flags(state), *outcome

    def perfect(key, state):
        return exact(key, as_numbers(state))

    game = dataclasses.replace(
        packed,
        reset=lambda key: as_flags((0, 0, 0)),
        step=step,
        legal_actions=lambda state: ~(state[0] | state[1]),
    )
    policy = jaxupo.learn(game, steps=1_500_000)
    assert policy.curve.mean_return[-1] > 0.8 and policy.value(as_flags((0o3, 0o30, 0)), 4) > 0.5
    guided = jaxupo.evaluate(game, opponent=perfect, episodes=64, guide=policy, iterations=32)
    assert guided.tally.draws == 64
    assert jaxupo.evaluate(game, agent="random", opponent=policy, episodes=64).tally.high < 0.3


@pytest.mark.thorough
def test_a_learned_value_is_the_movers():
    """Take 1 to 3 stones, and win with the last. The mover loses where they are a multiple of 4."""

    def step(key, state, action):
        stones = state[0] - 1 - action
        return (stones, 1 - state[1]), (stones == 0) * (1 - 2 * state[1]), stones == 0

    nim = jaxupo.Domain(
        num_actions=3,
        horizon=8,
        reset=lambda key: (jax.random.randint(key, (), 1, 9), 0),
        step=step,
        legal_actions=lambda state: jnp.arange(3) < state[0],
        player=lambda state: state[1],
    )
    policy = jaxupo.learn(nim, steps=500_000)
    values = [[policy.value((stones, player)) for stones in range(1, 6)] for player in (0, 1)]
    np.testing.assert_allclose(values, [[1, 1, 1, -1, 1]] * 2, atol=0.3)


def test_the_command():
    def run(*arguments):
        return CliRunner().invoke(
            cli, ["run", NAME, "--episodes", "8", "--agent", "random", *arguments]
        )

    report = json.loads(run("--opponent", "mcts iterations=300", "--json").stdout)
    assert report["wins"] == 0 and report["losses"] + report["draws"] == 8
    assert "Did you mean 'random'" in run("--opponent", "randon").output


@pytest.mark.parametrize(
    ("changes", "opponent", "message"),
    [({"player": None}, "random", "has one player"), ({}, 3, "must be an agent's name")],
)
def test_errors_name_the_fix(changes, opponent, message):
    with pytest.raises(jaxupo.JaxupoError, match=message):
        jaxupo.evaluate(dataclasses.replace(tic_tac_toe(), **changes), opponent=opponent)


def test_a_sweep_refuses_a_game(tmp_path):
    (tmp_path / "a.toml").write_text(f'domains = ["{NAME}"]\n')
    with pytest.raises(jaxupo.JaxupoError, match="--opponent"):
        jaxupo.sweep(tmp_path / "a.toml", tmp_path / "out")


def has_four(cells):
    ways = (0, 1), (1, 0), (1, 1), (1, -1)
    return any(
        all((x + k * a, y + k * b) in cells for k in range(4)) for x, y in cells for a, b in ways
    )


def test_connect_four_keeps_its_rules():
    game = connect_four()
    trace = jaxupo.evaluate(game, agent="random", episodes=600, record=True).trace
    assert (trace.played.sum(axis=1) == 42).any()
    for played, actions, rewards in zip(trace.played, trace.actions, trace.rewards, strict=True):
        stones, heights = [set(), set()], [0] * 7
        for turn, column in enumerate(actions[played]):
            assert heights[column] < 6 and not has_four(stones[1 - turn % 2])
            stones[turn % 2].add((column, heights[column]))
            heights[column] += 1
        assert rewards.sum() == has_four(stones[0]) - has_four(stones[1])
        assert rewards.sum() or sum(heights) == 42
    state = game.make_state(moves=[4, 4, 5])
    assert game.state_text(state).splitlines()[4:6] == [". . . o . . .", ". . . x x . ."]
    after = game.step(KEY, game.make_state(moves=[4, 4]), jnp.int32(4))[0]
    jax.tree.map(np.testing.assert_array_equal, after, state)
    with pytest.raises(jaxupo.JaxupoError, match="more than 6 times"):
        game.make_state(moves=[1] * 7)
