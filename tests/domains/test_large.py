"""Instances whose states span several words."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxupo
from tests.domains.play import assert_rate

KEY = jax.random.key(0)


def test_sysadmin_with_50_machines():
    domain = jaxupo.make("sysadmin", machines=50)
    state = domain.make_state(down=range(30, 45))
    step = jax.vmap(lambda key: domain.step(key, state, jnp.int32(40)))
    running, rewards, _ = step(jax.random.split(KEY, 4096))
    assert (rewards == 35 - 0.75).all()
    for machine, rate in {0: 0.45 + 0.5 * 35 / 50, 31: 0.05, 32: 0.05, 40: 1, 49: 0.95}.items():
        assert_rate(running[machine], rate)


@pytest.mark.parametrize(("rows", "columns"), [(10, 10), (5, 5), (2, 40), (33, 1)])
def test_game_of_life_follows_conway(rows, columns):
    domain = jaxupo.make("game-of-life", rows=rows, columns=columns, noise_rates=0)
    board = np.random.default_rng(0).random((rows, columns)) < 0.5
    state = domain.make_state(alive=np.flatnonzero(board))
    for _ in range(3):
        protected = np.flatnonzero(board)[-1]
        state, reward, _ = domain.step(KEY, state, jnp.int32(protected))
        assert reward == board.sum()
        neighbours = signal.convolve2d(board, np.ones((3, 3)), mode="same") - board
        board = (neighbours == 3) | (board & (neighbours == 2))
        board.flat[protected] = True
        assert state.indices() == np.flatnonzero(board).tolist()


def test_a_large_game_of_life_tiles_the_papers_board():
    assert jaxupo.make("game-of-life", rows=10, columns=10).reset(KEY).count() == 4 * 11


def test_cars_cross_word_boundaries_in_a_large_street_grid():
    domain = jaxupo.make("traffic", rows=2, columns=3, arrival_rates=0)
    state = domain.make_state(cars=[[4, 2], [4, 3]], phases="columns")  # cells 30 and 31
    state, reward, _ = domain.step(KEY, state, jnp.int32(0))
    beyond_green = [[lane, position] for lane in (2, 3, 4) for position in (2, 4)]
    assert reward == -1
    assert state == domain.make_state(cars=beyond_green, phases="columns")


def test_a_long_curriculum_repeats_the_papers():
    domain = jaxupo.make("academic-advising", courses=45)
    state = domain.make_state(passed=[30, 34])
    step = jax.vmap(lambda key: domain.step(key, state, jnp.int32(37))[0])
    assert_rate(step(jax.random.split(KEY, 4096)).unpack().passed[37], 0.2 + 0.8 * 2 / 4)
