"""Which actions of a node score best.

With a prior, a node opens its actions in the prior's order. The share of its visits that may open
one is the next action's probability over the best's, and UCB's bonus is scaled by the same ratio.
The ratio has a floor, so every action is tried however wrong the prior. A flat one is plain UCT.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxupo.actions import action_sets
from jaxupo.compiler.lanes.lanewise import (
    WIDE,
    get_row,
    highest,
    highest_of_few,
    in_groups,
    kept_apart,
    whole_sum,
)
from jaxupo.decision.weights import relative_logits
from jaxupo.search.tree import storage
from jaxupo.search.tree.shape import TreeTask
from jaxupo.search.tree.storage import ListedEdge, Spread, Trees

# Higher floors recover sooner from a wrong prior, and gain less from a right one.
# Tuned in self-play.
ROOT_FLOOR = 0.5
INNER_FLOOR = 0.25  # lower, since what a node explores lowers the Q of those above it


def root_logits(task: TreeTask) -> jax.Array | None:
    """The root's relative prior, in as many rows as `Task.root_rows` has, or None."""
    if task.query.logits is None:
        return None
    logits = node_logits(task.query.logits, task.root_legal)
    return jnp.pad(logits, [(0, len(task.root_rows(0, 0)) - len(logits)), (0, 0)])


def ucb_weight(
    task: TreeTask, spread: Spread, depth: jax.Array | int, node_visits: jax.Array
) -> jax.Array:
    """C·σ·sqrt(ln N) as float[L]. An action's score is Q plus this over the root of its visits."""
    by_depth = task.settings.exploration
    exploration = get_row(by_depth, jnp.minimum(depth, len(by_depth) - 1)).astype(task.dtype)
    scale = spread.std() * jnp.sqrt(jnp.log(jnp.maximum(node_visits, 1)))
    # An infinite C would give NaN where σ is 0, and an infinite bonus would tie with the untried.
    largest = jnp.finfo(task.dtype).max / 4
    return jnp.minimum(jnp.minimum(exploration, largest) * scale, largest)


def best_by_ucb(
    task: TreeTask,
    trees: Trees,
    node: jax.Array,
    depth: jax.Array,
    legal: jax.Array | None,
    sign: jax.Array | None,
) -> jax.Array:
    """The best action set at each node below the root. In a game, for the mover with this sign."""
    if trees.lists is not None:
        return _best_in_list(task, trees, node, depth, sign)
    visits, q, *_ = jnp.unstack(storage.read_row(trees, node, task.shape.num_actions), axis=2)
    q = q if sign is None else sign * q
    total = whole_sum(visits)
    weight = kept_apart(ucb_weight(task, trees.spread, depth, total.astype(task.dtype)))
    if trees.logits is None:
        scores = jnp.where(visits == 0, jnp.inf, q + weight / jnp.sqrt(visits))
        return best_actions(scores, legal)[0]
    logits, tried = storage.read_logits(trees, node), action_sets.pack(visits > 0)
    scores = q + weight * prior_ratios(logits, INNER_FLOOR) / jnp.sqrt(visits)
    untried = action_sets.without(legal, tried, len(visits))
    return best_under_prior(logits, scores, tried, untried, total, INNER_FLOOR)


def _best_in_list(
    task: TreeTask, trees: Trees, node: jax.Array, depth: jax.Array, sign: jax.Array | None
) -> jax.Array:
    """For nodes with no untried action. It costs as many steps as they have legal actions."""
    count, zeros = task.shape.num_actions, jnp.zeros(node.shape, task.dtype)
    total = storage.fold_edges(trees, node, count, lambda now, edge: now + edge.visits, zeros)
    weight = ucb_weight(task, trees.spread, depth, total)

    def compare(now: Any, edge: ListedEdge) -> Any:
        q = edge.q if sign is None else sign * edge.q
        (top, best), score = now, q + weight / jnp.sqrt(edge.visits)
        counts = (edge.number > 0) & ~(score < top)
        best = jnp.where(counts & (score > top), 0, best)
        own = jnp.where(counts, action_sets.only(edge.action, count), 0)
        return jnp.where(counts, score, top), best | own

    nothing = zeros - jnp.inf, jnp.zeros_like(task.root_actions)
    return storage.fold_edges(trees, node, count, compare, nothing)[1]


def node_logits(logits: jax.Array, legal: jax.Array | None) -> jax.Array:
    """float32[A, L], relative to the best of the `legal` set."""
    return relative_logits(
        logits, None if legal is None else action_sets.unpack(legal, len(logits))
    )


def prior_ratios(logits: jax.Array, floor: float) -> jax.Array:
    return jnp.maximum(jnp.exp(logits), floor)


def best_under_prior(
    logits: jax.Array,
    scores: jax.Array,
    tried: jax.Array,
    untried: jax.Array,
    visits: jax.Array,
    floor: float,
) -> jax.Array:
    """The action set that is next to be opened if one is due, or else the best of those tried.

    Args:
        logits, scores: float[A or more, L]. Only the tried actions' scores are read.
        visits: The node's, [L] or a scalar.
    """
    following, logit = best_actions(logits, untried)
    is_due = (visits + 1) * prior_ratios(logit, floor) > action_sets.size(tried)
    opens = is_due & ~action_sets.is_empty(untried) | action_sets.is_empty(tried)
    return jnp.where(opens, following, best_actions(scores, tried)[0])


def best_actions(scores: jax.Array, allowed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The action set of the highest scores (float[A, L]) among those `allowed`, and that score.

    "Not below the highest" stands in for "equal to it", so a NaN cannot leave the set empty.
    """
    if len(scores) > WIDE:
        return _best_of_many(scores, allowed)
    if allowed is not None:
        scores = jnp.where(action_sets.unpack(allowed, len(scores)), scores, -jnp.inf)
    scores = kept_apart(scores)
    top = highest(scores)
    best = action_sets.pack(~(scores < top))
    return best if allowed is None else best & allowed, top


def _best_of_many(scores: jax.Array, allowed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Bit by bit, over all words at once: XLA vectorises no reshaped array of flags."""
    planes = list(jnp.unstack(in_groups(scores, -jnp.inf), axis=1))
    if allowed is None:
        allowed = action_sets.without(None, jnp.zeros(planes[0].shape, jnp.uint32), len(scores))
    else:
        planes = [
            jnp.where(allowed & action_sets.bit(at) != 0, plane, -jnp.inf)
            for at, plane in enumerate(planes)
        ]
    top = highest_of_few(functools.reduce(jnp.maximum, planes))
    return action_sets.pack_each([~(plane < top) for plane in planes])[0] & allowed, top
