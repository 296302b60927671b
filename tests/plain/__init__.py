"""Slow, plain calculations to check jaxupo against. They share no code with it."""

import numpy as np


def z_scores(ours, theirs):
    """For each column, the difference of two samples' means in standard errors."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    error = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    return np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / np.maximum(error, 1e-6)


def assert_mean(sample, expected):
    """Each column's mean is within 4.5 standard errors of an exact value."""
    scores = z_scores(sample, np.asarray(expected, float)[None])
    assert np.all(scores < 4.5), f"{np.mean(sample, axis=0)} is not {expected}: z = {scores}"
