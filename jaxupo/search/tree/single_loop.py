"""The descent and the rollout as one loop over the depth, for models whose step is dear.

Apart, each loop holds a copy of the step, and the depths between the shortest and the longest path
are simulated twice. Here a lane's rollout goes on while other lanes still descend. The results are
the same.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes import large, loops
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.hoisting import jaxpr_of, keeps_lanes_last
from jaxupo.compiler.lanes.kernels import in_one_kernel
from jaxupo.compiler.lanes.lanewise import any_lane, get_row, highest, select, set_row
from jaxupo.compiler.rewriting.jaxprs import equation_count
from jaxupo.search.tree import descent, storage
from jaxupo.search.tree.descent import NOWHERE, Path, Walk
from jaxupo.search.tree.shape import TreeTask
from jaxupo.search.tree.storage import Trees
from jaxupo.search.tree.table import Table
from jaxupo.simulation import rollout
from jaxupo.simulation.fingerprint import Fingerprint, moved
from jaxupo.simulation.rollout import Rollout, Simulator
from jaxupo.simulation.task import Scenario

_LONG_STEP = 1000  # equations. With fewer, the further work in each pass outweighs the gain.


class _Summary(NamedTuple):
    """All that the tree needs of a state: its fingerprint with origin 0, legal set and player."""

    fingerprint: Fingerprint
    legal: jax.Array | None
    player: jax.Array | None


class _Pass(NamedTuple):
    """Between two depths.

    Attributes:
        walk: Its state is a `_Summary`, which stays at each lane's leaf.
        played: Its state is None.
        state: Where each lane stands, as `large.as_carry` gives it.
        legal: That state's legal set.
    """

    walk: Walk
    played: Rollout
    state: Any
    legal: jax.Array | None


def suits(task: TreeTask) -> bool:
    """A prior needs the leaf's whole state, and without rollouts there is one loop anyway."""
    if is_accelerated() or task.shape.has_prior or task.settings.rollout_length == 0:
        return False
    is_long = equation_count(jaxpr_of(task.model.step)) > _LONG_STEP
    return (
        is_long
        or keeps_lanes_last(task.model.step)
        or isinstance(task.query.state, large.Marked)
        or large.is_large(task.query.state, has_lanes=True)
    )


def tree_work(task: TreeTask) -> Callable[[Callable[[], Any]], Any]:
    """Runs work that calls no model, as a kernel of its own if the model runs as many."""
    runs_apart = isinstance(task.query.state, large.Marked) and len(task.limit) >= large.MANY_LANES
    return in_one_kernel if runs_apart and not is_accelerated() else lambda work: work()


def on_summaries(task: TreeTask) -> TreeTask:
    """The task, for the states of the walks that `simulate` gives."""
    model = task.model._replace(
        legal=task.model.legal and (lambda summary: summary.legal),
        player=task.model.player and (lambda summary: summary.player),
        fingerprint=lambda origin, summary: moved(summary.fingerprint, 0, origin),
    )
    return task._replace(model=model)


def simulate(
    task: TreeTask,
    simulator: Simulator,
    trees: Trees,
    nodes: Table,
    scenario: Scenario,
    first_action: jax.Array,
    path: Path,
    new_node: jax.Array,
) -> tuple[Walk, Rollout]:
    """What `descend` and then `play_on` give, but that the walk's state is only a summary."""
    model, in_tree, zeros = task.model, on_summaries(task), jnp.zeros_like(task.limit)
    run = tree_work(task)
    at_root = first_action, storage.root_edge(first_action)

    def one_depth(now: _Pass) -> _Pass:
        # The path stays out of the branches below, since XLA might copy it there.
        walk = now.walk._replace(path=None)  # type: ignore[arg-type]
        played, depth = now.played, now.played.depth
        walking = walk.node != NOWHERE
        descends = any_lane(walking)
        action, edge = loops.either(
            descends & (depth > 0),
            lambda: run(lambda: descent.choose(in_tree, trees, scenario, walk, new_node)),
            at_root,
        )
        before = large.from_carry(now.state)
        playing, own = rollout.next_action(simulator, scenario, zeros, played, before, now.legal)
        playing, action = playing & ~walking, jnp.where(walking, action, own)
        successor, reward, done = model.step(scenario.world.offset(depth), before, action)
        state = large.updated_carry(walking | playing, successor, now.state)
        legal = model.legal and model.legal(large.from_carry(state))

        def arrive() -> tuple[Walk, Path]:
            reached = large.from_carry(state)
            summary = _Summary(
                model.fingerprint(zeros, reached), legal, model.player and model.player(reached)
            )
            outcome = summary, reward, done
            return run(
                lambda: descent.arrive(in_tree, trees, nodes, walk, action, edge, lambda: outcome)
            )

        old_row = jax.tree.map(lambda rows: get_row(rows, depth), now.walk.path)
        walk, row = loops.either(descends, arrive, (walk, old_row))
        path = jax.tree.map(lambda rows, row: set_row(rows, depth, row), now.walk.path, row)
        played = rollout.after_step(simulator, played, playing, None, reward, done)
        stop = select(walking, rollout.stops(simulator, walk.length, walk.ended), played.stop)
        return _Pass(walk._replace(path=path), played._replace(stop=stop), state, legal)

    unknown = Fingerprint(zeros.astype(jnp.uint32), zeros.astype(jnp.uint32))
    summary = _Summary(unknown, task.root_legal, None if task.sign is None else task.sign < 0)
    walk = descent.at_root(task, path)._replace(state=summary)
    played = rollout.from_leaves(simulator, None, zeros, zeros > 0)._replace(depth=jnp.int32(0))
    root = scenario.start(task.query.state, task.query.particles)
    start = _Pass(walk, played, large.as_carry(root), task.root_legal)
    # A lane that still descends has the stop of a rollout from where it stands, which lies ahead.
    end = loops.while_loop(
        lambda now: now.played.depth < highest(now.played.stop), one_depth, start
    )
    return end.walk, end.played._replace(state=large.from_carry(end.state))
