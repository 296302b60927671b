"""Walking down the tree until each lane meets a successor it has not seen, or the end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxupo.actions import action_sets
from jaxupo.actions.listed import ANY
from jaxupo.compiler.lanes import large, loops
from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.lanewise import all_lanes, any_lane, highest, lane_index, set_row, take
from jaxupo.decision.result import Bounds
from jaxupo.problem.domain import State
from jaxupo.search.tree import proofs, selection, storage, table
from jaxupo.search.tree.proofs import Rivals
from jaxupo.search.tree.shape import TreeTask
from jaxupo.search.tree.storage import Trees
from jaxupo.search.tree.table import Table
from jaxupo.simulation.fingerprint import Fingerprint
from jaxupo.simulation.model import mover_sign
from jaxupo.simulation.task import Scenario


class Path(NamedTuple):
    """The steps taken inside the tree, by depth. Rows past a lane's length are stale.

    Attributes:
        edges: int32[H, L], indices into `Trees.edges`.
        rewards: float[H, L]
        before: float[H, L, C], the edge as it was. With these at hand the backup only writes
            to the tree, and XLA never copies it to keep a read ahead of a write.
        rivals: float[H, L] each, for proofs. Otherwise None.
        instead: float[H, L], on a belief: the node's best Q if that is another edge's, or NaN.
    """

    edges: jax.Array
    rewards: jax.Array
    before: jax.Array
    rivals: Rivals | None = None
    instead: jax.Array | None = None


class Walk(NamedTuple):
    """A descent under way. The lanes that are still walking are all at the same depth.

    Attributes:
        depth: int32 scalar. After the descent, the longest path's length.
        node: int32[L], where each lane stands, or NOWHERE once it has stopped.
        state: The last state that each lane reached.
        length: int32[L], the steps it took to get there.
        ended: bool[L], whether that state is terminal.
        origin: int32[L], the node and the action that led there, as node * A + action.
        link: int32[L], where that state belongs in the table.
    """

    depth: jax.Array
    node: jax.Array
    state: State
    length: jax.Array
    ended: jax.Array
    origin: jax.Array
    link: jax.Array
    path: Path


NOWHERE = -1
_MOST_LEVELS_AT_ONCE, _USUAL_LEVELS = 64, 4
_BUSY_LANES = 2**15  # from which levels that no path reaches cost a GPU more than a loop does


def levels_at_once(depth: int, lanes: int) -> int:
    """How many levels of a path the backup takes in one pass."""
    most = _MOST_LEVELS_AT_ONCE if lanes < _BUSY_LANES else _USUAL_LEVELS
    return min(depth, most) if is_accelerated() else 1


def empty_path(task: TreeTask) -> Path:
    shape = task.shape
    depth = max(min(shape.lookahead, shape.nodes - 1), shape.depth)
    rows = depth + -depth % levels_at_once(depth, len(task.limit)), len(task.limit)
    reals, before = jnp.zeros(rows, task.dtype), jnp.zeros((*rows, shape.columns), task.dtype)
    rivals = Rivals(Bounds(reals, reals), reals) if shape.proves else None
    return Path(
        jnp.zeros(rows, jnp.int32), reals, before, rivals, reals if shape.blind_scenarios else None
    )


def at_root(task: TreeTask, path: Path) -> Walk:
    zeros = jnp.zeros_like(task.limit)
    return Walk(
        depth=jnp.int32(0),
        node=jnp.where(task.limit > 0, jnp.int32(storage.ROOT), NOWHERE),
        state=task.query.state,
        length=zeros,
        ended=zeros > 0,
        origin=zeros,
        link=zeros,
        path=path,
    )


def descend(
    task: TreeTask,
    trees: Trees,
    nodes: Table,
    scenario: Scenario,
    first_action: jax.Array,
    path: Path,
    new_node: jax.Array,
) -> Walk:
    """Take `first_action` (int32[L]) at the root, then follow UCB. `path` is only storage."""
    root = scenario.start(task.query.state, task.query.particles)
    start = at_root(task, path)._replace(state=large.as_carry(root))

    def one_level(walk: Walk, is_first: Any) -> Walk:
        action, edge = loops.cond(
            is_first,
            lambda: (first_action, storage.root_edge(first_action)),
            lambda: choose(task, trees, scenario, walk, new_node),
        )

        def step() -> Any:
            stream = scenario.world.offset(walk.depth)
            return task.model.step(stream, large.from_carry(walk.state), action)

        after, row = arrive(task, trees, nodes, walk, action, edge, step)
        path = jax.tree.map(lambda rows, row: set_row(rows, walk.depth, row), walk.path, row)
        return after._replace(path=path)

    end = loops.loop_with_first(
        lambda walk: any_lane(walk.node != NOWHERE), one_level, start, lambda walk: walk.depth == 0
    )
    return end._replace(state=large.from_carry(end.state))


def choose(
    task: TreeTask, trees: Trees, scenario: Scenario, walk: Walk, new_node: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """An untried action if there is one, and otherwise the best by UCB, with its edge."""
    num_actions, node = task.shape.num_actions, jnp.maximum(walk.node, 0)
    legal, sign = _legal_and_sign(task, walk)
    tried = storage.read_tried(trees, node, num_actions)
    untried = action_sets.without(legal, tried, num_actions)
    if (blind := task.query.blind) is not None:
        first = untried & action_sets.only(blind, num_actions)
        untried = jnp.where(
            action_sets.is_empty(tried) & ~action_sets.is_empty(first), first, untried
        )
    needs_row = (walk.node != NOWHERE) & action_sets.is_empty(untried)
    if task.settings.transpositions or task.shape.has_prior:
        # With the first, an untried action can lead on, and only a path's last is marked.
        needs_row = walk.node != NOWHERE
    bits, new = scenario.choice.bits(walk.depth), jnp.broadcast_to(new_node, node.shape)

    def any_untried() -> tuple[jax.Array, jax.Array | None]:
        return action_sets.draw(bits, untried, num_actions), trees.lists and new

    def best() -> tuple[jax.Array, jax.Array | None]:
        # Reading the rows is the dearest part of a level, so the other lanes read a cached one.
        read = jnp.where(needs_row, node, storage.ROOT)
        candidates = selection.best_by_ucb(task, trees, read, walk.depth, legal, sign)
        candidates = jnp.where(needs_row, candidates, untried)
        action = action_sets.draw(bits, candidates, num_actions)
        if trees.lists is None:
            return action, None
        number = storage.listed_number(trees, read, action, num_actions)
        return action, jnp.where(needs_row, number, new)

    action, number = loops.unless(lambda: all_lanes(~needs_row), any_untried, best)
    return action, storage.inner_edge(node, action, number, num_actions)


def _legal_and_sign(task: TreeTask, walk: Walk) -> tuple[Any, Any]:
    state = large.from_carry(walk.state)
    return task.model.legal and task.model.legal(state), mover_sign(task.model, state, task.dtype)


def arrive(
    task: TreeTask,
    trees: Trees,
    nodes: Table,
    walk: Walk,
    action: jax.Array,
    edge: jax.Array,
    step: Callable[[], tuple[State, jax.Array, jax.Array | None]],
) -> tuple[Walk, Path]:
    """The walk after `step()` has taken `action`, and the row that its path is yet to get."""
    walking, depth = walk.node != NOWHERE, walk.depth + 1
    origin = jnp.where(walking, walk.node * task.shape.num_actions + action, walk.origin)
    state, reward, done = step()
    state = large.updated_carry(walking, state, walk.state)
    ended = walk.ended if done is None else walk.ended | (walking & done)
    goes_on = walking & ~ended & (depth < task.limit)
    fingerprint = _identify(task, origin, depth, large.from_carry(state))
    child, link = table.find(nodes, fingerprint, goes_on)
    row = Path(edge, reward, take(trees.edges, edge))
    if task.shape.proves or task.shape.blind_scenarios:
        row = _among_others(task, trees, walk, action, row)
    return walk._replace(
        depth=depth,
        node=jnp.where(child == table.END, NOWHERE, child),
        state=state,
        length=jnp.where(walking, depth, walk.length),
        ended=ended,
        origin=origin,
        link=jnp.where(walking, link, walk.link),
    ), row


def _among_others(task: TreeTask, trees: Trees, walk: Walk, action: jax.Array, row: Path) -> Path:
    """With what the backup needs of the node's other edges."""
    edges = storage.read_row(trees, jnp.maximum(walk.node, 0), task.shape.num_actions)
    if task.shape.proves:
        return row._replace(rivals=proofs.rivals(edges, action, *_legal_and_sign(task, walk)))
    best = highest(jnp.where(edges[..., 0] > 0, edges[..., 1], -jnp.inf))
    own = jnp.where(row.before[..., 0] > 0, row.before[..., 1], -jnp.inf)
    return row._replace(instead=jnp.where((own < best) & (task.query.blind != ANY), best, jnp.nan))


def _identify(task: TreeTask, origin: jax.Array, depth: jax.Array, state: State) -> Fingerprint:
    """The fingerprint of the `state` at `depth` that `origin` led to."""
    place = jnp.broadcast_to(depth, origin.shape) if task.settings.transpositions else origin
    return task.model.fingerprint(place, state)


def origin_parts(origin: jax.Array, num_actions: int) -> tuple[jax.Array, jax.Array]:
    """The node and the action."""
    return lax.div(origin, np.int32(num_actions)), lax.rem(origin, np.int32(num_actions))


def expand(
    task: TreeTask, trees: Trees, nodes: Table, walk: Walk, new_node: jax.Array
) -> tuple[Trees, Table, jax.Array]:
    """Add the state where each lane stopped as `new_node`, if play goes on there and it fits.

    Also returns its origin as int32[L], or NOWHERE if no node was added.
    """
    num_actions = task.shape.num_actions
    last = jnp.maximum(walk.length - 1, 0) * len(walk.length) + lane_index(walk.length)
    node, action = origin_parts(walk.origin, num_actions)
    visits = take(walk.path.before.reshape(-1), task.shape.columns * last)
    was_untried = (visits == 0) & (walk.length > 0)
    if task.shape.can_fill and trees.lists is not None:
        was_untried &= new_node < task.shape.nodes - 1
    trees = storage.mark_tried(
        trees, node, jnp.where(was_untried, action, -1), new_node, num_actions
    )

    goes_on = ~walk.ended & (walk.length < task.limit)
    if task.shape.can_fill:
        goes_on &= new_node < task.shape.nodes - 1
    if task.model.legal is not None:
        goes_on &= ~action_sets.is_empty(task.model.legal(walk.state))
    fingerprint = _identify(task, walk.origin, walk.length, walk.state)
    nodes = table.insert(nodes, new_node, fingerprint, walk.link, goes_on)
    return trees, nodes, jnp.where(goes_on, walk.origin, NOWHERE)
