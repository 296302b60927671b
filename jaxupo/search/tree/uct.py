"""The search loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxupo.compiler.lanes.forms import is_accelerated
from jaxupo.compiler.lanes.kernels import in_one_kernel
from jaxupo.compiler.lanes.lanewise import kept_apart, select, set_row, take
from jaxupo.decision.result import Bounds, Rounds
from jaxupo.decision.statistics import Samples
from jaxupo.decision.tree import Tree
from jaxupo.search.tree import proofs, reuse, selection, single_loop, storage, table
from jaxupo.search.tree.backup import back_up
from jaxupo.search.tree.descent import (
    NOWHERE,
    Path,
    Walk,
    descend,
    empty_path,
    expand,
    origin_parts,
)
from jaxupo.search.tree.reuse import Forest, Log
from jaxupo.search.tree.root import Root
from jaxupo.search.tree.shape import TreeTask
from jaxupo.simulation import leaves, rollout, size
from jaxupo.simulation.budget import Turn, on_the_clock, spend
from jaxupo.simulation.model import fit_one_kernel
from jaxupo.simulation.task import Scenario

_TIES = -1  # the index of the root's own stream. The iterations count up from 0.


class _Loop(NamedTuple):
    """What lasts from one iteration to the next. `path` is only storage."""

    forest: Forest
    log: Log
    path: Path


class Grown(NamedTuple):
    """What growing the trees gives. Each array has a last axis of L lanes.

    Attributes:
        finite: With a memory, whose log drops trajectories: whether all returns were finite.
        tree, kept, bounds: None unless they are asked for.
    """

    samples: Samples
    rounds: Rounds | None
    iterations: jax.Array
    finite: jax.Array | None
    tree: Tree | None
    kept: reuse.Kept | None
    bounds: Bounds | None


def grow(root: type[Root], task: TreeTask) -> Grown:
    """Spend the budget in each lane."""
    task = task._replace(query=task.query._replace(logits=selection.root_logits(task)))
    forest = _initial_trees(task, root.start(task))
    forest, log = on_the_clock(task, (forest, _empty_log(task, forest.root)))
    if task.query.memory is not None:
        task, forest = reuse.resume(task, forest, task.query.memory.payload)
    start = _Loop(forest, log, empty_path(task))
    (forest, log, _), done = spend(task, functools.partial(_iterate, task), start)
    kept = finite = None
    if task.settings.memory:
        finite, kept = jnp.isfinite(forest.trees.spread.total), reuse.keep(task, forest, log, done)
        log = kept.log
    shown = _as_tree(forest, task.shape.num_actions) if task.shape.return_tree else None
    samples = Samples(log.actions, log.values)
    samples, bounds = (
        _within_proofs(task, forest.trees, samples) if task.shape.proves else (samples, None)
    )
    return Grown(samples, forest.root.rounds(log.marks), done, finite, shown, kept, bounds)


def _within_proofs(
    task: TreeTask, trees: storage.Trees, samples: Samples
) -> tuple[Samples, Bounds]:
    """The returns from before a proof are held to it too."""
    bounds = proofs.at_root(task, trees)
    own = Bounds(*(jnp.take_along_axis(x, jnp.maximum(samples.actions, 0), axis=0) for x in bounds))
    returns = own.clipped(samples.values[:, -1])[:, None]
    return samples._replace(
        values=jnp.concatenate([samples.values[:, :-1], returns], axis=1)
    ), bounds


def nothing_kept(root: type[Root], task: TreeTask) -> reuse.Kept:
    forest = _initial_trees(task, root.start(task))
    return reuse.keep(task, forest, _empty_log(task, forest.root), jnp.zeros_like(task.limit))


class _Trial(NamedTuple):
    """One trajectory, and the trees with its new node."""

    forest: Forest
    action: jax.Array
    walk: Walk
    played: rollout.Rollout


def _iterate(task: TreeTask, turn: Turn, loop: _Loop) -> _Loop:
    task, overall, new_node = _placed(task, turn)
    # A large network fits into no kernel. What comes before and after it can still be one each.
    run = in_one_kernel if _has_network(task) else lambda work: work()
    trial = run(lambda: _simulate(task, overall, new_node, loop))
    beyond, logits = _evaluate_leaf(task, trial)
    if not (_has_network(task) or task.shape.has_prior):
        run = single_loop.tree_work(task)
    return run(lambda: _learn(task, turn, loop, _with_prior(task, trial, new_node, logits), beyond))


def _simulate(task: TreeTask, turn: Turn, new_node: jax.Array, loop: _Loop) -> _Trial:
    trees, nodes, origins, root = loop.forest
    run, ties = single_loop.tree_work(task), task.query.stream.fold(_TIES)
    action, root = run(lambda: loop.forest.root.choose(task, trees, turn, ties.bits(turn.number)))
    scenario = _scenario(task, loop.forest._replace(root=root), action, turn.number)
    simulator, start = _simulator(task), (trees, nodes, scenario, action, loop.path, new_node)
    if single_loop.suits(task):
        walk, played = single_loop.simulate(task, simulator, *start)
        in_tree = single_loop.on_summaries(task)
        trees, nodes, origin = run(lambda: expand(in_tree, *loop.forest[:2], walk, new_node))
    else:
        walk = descend(task, *start)
        trees, nodes, origin = expand(task, trees, nodes, walk, new_node)
        played = rollout.play_on(simulator, scenario, walk.state, walk.length, walk.ended)
    origins = None if origins is None else table.set_nodes(origins, new_node, origin)
    if task.settings.rollout_length == 0:  # XLA must see that a prior and a value share their input
        played = played._replace(state=None)
    return _Trial(Forest(trees, nodes, origins, root), action, walk, played)


def _evaluate_leaf(task: TreeTask, trial: _Trial) -> tuple[Any, jax.Array | None]:
    """The value beyond the rollout, and the new node's logits. XLA merges what the two share."""
    leaf = trial.walk.state
    played = (
        trial.played._replace(state=leaf) if task.settings.rollout_length == 0 else trial.played
    )
    return leaves.beyond(_simulator(task), played), task.model.prior and task.model.prior(leaf)


def _with_prior(task: TreeTask, trial: _Trial, node: jax.Array, logits: jax.Array | None) -> _Trial:
    if logits is None:
        return trial
    trees, walk = trial.forest.trees, trial.walk
    legal = task.model.legal and task.model.legal(walk.state)
    logits = kept_apart(selection.node_logits(kept_apart(logits), legal))
    # XLA would copy all logits to keep the descent's reads ahead of a write that need not wait.
    logits = jnp.where(walk.length > 0, logits, 0)
    trees = trees._replace(logits=table.set_nodes(trees.logits, node, logits.T))
    return trial._replace(forest=trial.forest._replace(trees=trees))


def _learn(task: TreeTask, turn: Turn, before: _Loop, trial: _Trial, beyond: Any) -> _Loop:
    forest, action, walk, played = trial
    depth, earned = task.shape.depth, jnp.asarray(played.rewards)
    in_tree = jnp.arange(depth)[:, None] < walk.length[None]
    rewards = jnp.where(in_tree, walk.path.rewards[:depth], earned[:depth])
    value = rollout.earned(_simulator(task), walk.length, played)
    in_tree_task = single_loop.on_summaries(task) if single_loop.suits(task) else task
    trees, (value, bounds, _, _) = back_up(in_tree_task, forest.trees, walk, value + beyond)
    edge = walk.path.before[0]
    if (sign := task.sign) is not None:
        edge, value, rewards = storage.restated(edge, bounds, sign), sign * value, sign * rewards
    root = forest.root.learn(task, action, edge, value)
    root = root if turn.is_own is None else select(turn.is_own, root, before.forest.root)
    values = jnp.concatenate([rewards, value[None]])
    seen = Log(jnp.where(task.limit > 0, action, NOWHERE), values, root.mark())
    log = jax.tree.map(lambda rows, row: set_row(rows, turn.number, row), before.log, seen)
    return _Loop(forest._replace(trees=trees, root=root), log, walk.path)


def _simulator(task: TreeTask) -> rollout.Simulator:
    shape, settings, blind = task.shape, task.settings, task.query.blind
    return rollout.Simulator(
        model=task.model,
        num_actions=shape.num_actions,
        steps_left=task.query.steps_left,
        limit=task.limit,
        discount=task.query.discount,
        dtype=task.dtype,
        can_end=task.can_end,
        most_steps=shape.lookahead - 1,
        length=settings.rollout_length,
        depth=shape.depth,
        pairing=settings.pairing,
        act=None if blind is None else lambda *_: blind,
    )


def _has_network(task: TreeTask) -> bool:
    functions = task.model.prior, task.model.leaf_value
    return not is_accelerated() and not fit_one_kernel(functions, len(task.limit))


def _placed(task: TreeTask, turn: Turn) -> tuple[TreeTask, Turn, jax.Array]:
    """The task in this turn, the turn among those of earlier searches, and the node it may add."""
    new_node, memory = turn.number + 1, task.query.memory
    if turn.is_own is not None:
        task = task._replace(limit=jnp.where(turn.is_own, task.limit, 0))
    if memory is not None:
        kept: reuse.Kept = memory.payload
        new_node += kept.last_node
        turn = Turn(turn.number + kept.iterations, turn.budget + kept.iterations)
    return (
        task,
        turn,
        jnp.minimum(new_node, task.shape.nodes - 1) if task.shape.can_fill else new_node,
    )


def _scenario(task: TreeTask, forest: Forest, action: jax.Array, iteration: jax.Array) -> Scenario:
    """Fresh for each iteration or, with pairing, shared by a round or by all k-th visits."""
    index = forest.root.mark() if task.settings.pairing else iteration
    if index is None:
        index = take(forest.trees.edges, storage.root_edge(action))[:, 0].astype(jnp.int32)
    return Scenario.of(task.query.stream, index)


def _initial_trees(task: TreeTask, root: Root) -> Forest:
    shape, lanes = task.shape, len(task.limit)
    has_lists = shape.has_lists(is_accelerated())
    size.check_fits(shape, lanes, task.dtype.itemsize, is_accelerated())
    needs_origins = shape.return_tree or task.settings.memory
    trees = storage.empty_trees(
        lanes, shape.nodes, shape.num_actions, task.dtype, has_lists, shape.columns
    )
    if shape.has_prior:
        trees = trees._replace(
            logits=jnp.zeros((shape.nodes * lanes, shape.num_actions), jnp.float32)
        )
    return Forest(
        trees=trees,
        nodes=table.empty_table(lanes, shape.nodes),
        origins=jnp.full(shape.nodes * lanes, NOWHERE, jnp.int32) if needs_origins else None,
        root=root,
    )


def _empty_log(task: TreeTask, root: Root) -> Log:
    def rows(like: Any, value: int) -> jax.Array:
        return jnp.full((task.shape.iterations, *like.shape), value, like.dtype)

    values = jax.ShapeDtypeStruct((task.shape.depth + 1, len(task.limit)), task.dtype)
    return Log(
        rows(task.limit, NOWHERE), rows(values, 0), jax.tree.map(lambda x: rows(x, 0), root.mark())
    )


def _as_tree(forest: Forest, num_actions: int) -> Tree:
    origins = forest.origins.reshape(-1, forest.trees.lanes)
    parts = origin_parts(origins, num_actions)
    parent, action = (jnp.where(origins < 0, NOWHERE, x) for x in parts)
    edges = storage.all_edges(forest.trees, num_actions)
    return Tree(parent, action, edges[..., 0].astype(jnp.int32), edges[..., 1])
