"""The entrants on equal luck. The worst drop out. There are E of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.decision.statistics import RootStatistics
from jaxupo.problem.hashing import Stream
from jaxupo.search.budget import Turn
from jaxupo.search.graph import arms
from jaxupo.search.graph.rows import Graph, pick
from jaxupo.search.task import Scenario, Task

FINALISTS = 3
_FEWEST_WORKERS = 512
_SHRINKING = 0.75  # the share of the race after which only the finalists are left


class Race(NamedTuple):
    """Each is [E].

    Attributes:
        is_active: Whether the entrant is still in the field. All of those have had the same luck.
        totals, squares: Of its returns less `shift`, a scalar.
        drift: How far the field's mean has moved since it dropped out: the luck that it missed.
    """

    is_active: jax.Array
    visits: jax.Array
    totals: jax.Array
    squares: jax.Array
    drift: jax.Array
    shift: jax.Array

    @property
    def offsets(self) -> jax.Array:
        return self.totals / jnp.maximum(self.visits, 1).astype(self.totals.dtype)

    def statistics(self) -> RootStatistics:
        """Each action's are those of its entrant that lasted longest, or else earned most."""
        mean = jnp.where(self.visits > 0, self.shift + self.offsets + self.drift, 0)
        visits, q = (each.reshape(len(arms.CONTINUATIONS), -1) for each in (self.visits, mean))
        continuation = jnp.where(visits == visits.max(axis=0), q, -jnp.inf).argmax(axis=0)
        freedom = jnp.maximum(self.visits - 1, 1).astype(mean.dtype)
        variance = jnp.maximum(self.squares - self.totals * self.offsets, 0) / freedom
        every = RootStatistics(self.visits, mean[:, None], variance[:, None])
        return jax.tree.map(
            lambda leaf: pick(
                leaf, continuation * len(continuation) + jnp.arange(len(continuation))
            ),
            every,
        )


def start(task: Task, planned: jax.Array) -> Race:
    is_active = arms.starters(task, planned)
    zeros = jnp.zeros(len(is_active), task.dtype)
    return Race(is_active, zeros.astype(jnp.int32), zeros, zeros, zeros, zeros[0])


def run_heat(
    task: Task, stream: Stream, turn: Turn, race: Race, graph: Graph, policy: jax.Array
) -> Race:
    """As many trajectories for each entrant in the field as the workers can share equally."""
    is_active, workers = _active_set(race, turn), task.shape.batch
    size, places = (
        jnp.maximum(is_active.sum(dtype=jnp.int32), 1),
        jnp.arange(workers, dtype=jnp.int32),
    )
    seated, scenarios = (
        pick(jnp.argsort(~is_active).astype(jnp.int32), places % size),
        places // size,
    )
    returns = arms.returns(task, graph, policy, Scenario.of(stream, scenarios), seated)
    shift = jnp.where(race.visits.any(), race.shift, jnp.where(is_active.any(), returns[0], 0))
    owners = jnp.where((scenarios < workers // size) & is_active.any(), seated, len(is_active))
    after = race._replace(
        visits=race.visits + is_active * (workers // size),
        totals=race.totals.at[owners].add(returns - shift, mode="drop"),
        squares=race.squares.at[owners].add((returns - shift) ** 2, mode="drop"),
        shift=shift,
    )
    moved = (after.offsets - race.offsets).sum(where=is_active) / size.astype(task.dtype)
    stays = (turn.number > 0) | arms.judges(task, graph, is_active, shift + after.offsets)
    return after._replace(
        is_active=is_active & stays,
        visits=after.visits * stays,
        drift=jnp.where(is_active, 0, race.drift + moved),
    )


def _active_set(race: Race, turn: Turn) -> jax.Array:
    """It shrinks geometrically. Copies of an entrant queue behind all that are distinct."""
    keys = jnp.where(race.is_active, -jnp.nan_to_num(race.totals), jnp.inf)
    order = jnp.argsort(keys)
    is_copy = jnp.append(False, keys[order][1:] == keys[order][:-1])
    queue = order[jnp.argsort(2 * ~race.is_active[order] + is_copy)]
    entered = jnp.maximum((race.visits > 0).sum(), FINALISTS)
    spent = jnp.minimum(turn.number / jnp.maximum(_SHRINKING * turn.budget, 1), 1)
    size = jnp.round(entered * (FINALISTS / entered) ** spent)
    return race.is_active & ((jnp.argsort(queue) < size) | (turn.number == 0))
