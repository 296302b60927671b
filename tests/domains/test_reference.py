"""Random play agrees with the authors' program."""

import numpy as np
import pytest

import jaxupo
from tests import reference
from tests.domains.play import SAMPLES, random_play

ROWS = [row for row in reference.rows() if "--agent random" in row["flags"]]


def z_score(ours, theirs, variance_of_difference, rounding):
    """The difference in standard errors, less what the file's rounding accounts for."""
    return max(abs(ours - theirs) - rounding, 0) / max(np.sqrt(variance_of_difference), 1e-12)


def test_every_domain_has_reference_rows():
    assert {row["domain"] for row in ROWS} == set(jaxupo.domain_names()) - {"connect-four"}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['domain']}-{row['flags'].split()[-1]}")
def test_random_play_matches_the_authors(row):
    horizon = int(row["flags"].split("--horizon")[1])
    _, _, rewards, played = random_play(row["domain"])
    returns, lengths = rewards[:horizon].sum(axis=0, dtype=float), played[:horizon].sum(axis=0)
    both = 1 / SAMPLES + 1 / row["episodes"]

    variance = returns.var() / SAMPLES + row["std_return"] ** 2 / row["episodes"]
    assert z_score(returns.mean(), row["mean_return"], variance, 5e-5) < 4

    # The file has no fourth moments and no spread of lengths, so ours stand for both samples.
    variance = np.var((returns - returns.mean()) ** 2) / max(4 * returns.var(), 1e-12) * both
    assert z_score(returns.std(), row["std_return"], variance, 5e-5) < 4
    assert z_score(lengths.mean(), row["mean_length"], lengths.var() * both, 5e-3) < 4
