"""The two scores, on examples worked by hand."""

import numpy as np
import pytest

from jaxupo.experiments.report.scores import pairings, relative_improvement

# Three contestants on two tasks.
A, B, C = [10.0, -4.0], [5.0, -2.0], [5.0, -8.0]


def test_pairings():
    # A against B: (+1 − 1) / 2 = 0.  A against C: (+1 + 1) / 2 = 1.  B against C: (0 + 1) / 2.
    expected = [(0 + 1) / 2, (0 + 0.5) / 2, (-1 - 0.5) / 2]
    assert pairings(np.array([A, B, C])) == pytest.approx(expected)


def test_relative_improvement():
    # A against B: (5/10 − 2/4) / 2 = 0.  A against C: (5/10 + 4/8) / 2.  B against C: (0 + 6/8) / 2
    expected = [(0 + 0.5) / 2, (0 + 0.375) / 2, (-0.5 - 0.375) / 2]
    assert relative_improvement(np.array([A, B, C])) == pytest.approx(expected)


def test_two_zeros_tie_and_opposite_signs_pass_one():
    assert list(relative_improvement(np.zeros((2, 1)))) == [0, 0]
    assert list(relative_improvement(np.array([[3.0], [-3.0]]))) == [2, -2]


def test_a_large_field_is_scored_by_rank():
    assert pairings(np.arange(601.0)[:, None]) == pytest.approx(np.linspace(-1, 1, 601))
