"""What a search gives for one state: evidence, from which `choice` takes the action."""

from typing import NamedTuple

import jax

from jaxupo.decision.statistics import RootStatistics
from jaxupo.decision.tree import Tree


class Rounds(NamedTuple):
    """Of N trajectories whose root actions took turns on common scenarios.

    Attributes:
        settled: bool[N], false for those of a round that the budget cut short.
        numbers: int32[N], the round of each in its tree.
    """

    settled: jax.Array
    numbers: jax.Array


class Promise(NamedTuple):
    """What a sampled model expects of M root actions, beside what they earned in a race.

    Attributes:
        actions, q: int32[M] and float[M].
        is_known: bool[M], false for the entries that are to be passed over.
        leads: bool, whether the model's policy has lately done best in the races.
        reach: A return that some arm earns in its good scenarios, however badly it does in others.
    """

    actions: jax.Array
    q: jax.Array
    is_known: jax.Array
    leads: jax.Array
    reach: jax.Array


class Standing(NamedTuple):
    """How a race among A root actions ended.

    Attributes:
        finalists: bool[A], those whose Q can be compared.
        stays: bool[A], those that are known to keep the state as it is.
        originals: int32[A], the action that played in place of each.
    """

    finalists: jax.Array
    stays: jax.Array | None = None
    promise: Promise | None = None
    originals: jax.Array | None = None


class Result(NamedTuple):
    """The evidence on A root actions. What a search does not have is None.

    Attributes:
        iterations: int32, in each tree.
        finite: bool, false if it met a NaN or infinite reward that the statistics may not show.
        menu: float32[A, D], the codes that the actions stand for, if they are not listed.
        sequence: The codes of the best sequence that it found, one for each step of the look-ahead.
    """

    statistics: RootStatistics
    iterations: jax.Array
    finite: jax.Array | bool = True
    rounds: Rounds | None = None
    standing: Standing | None = None
    menu: jax.Array | None = None
    sequence: jax.Array | None = None
    tree: Tree | None = None
