"""Search and decision together: `plan(key, state)`."""

import functools
from typing import Any, Protocol

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.agents import AGENTS, Search, make_settings
from jaxupo.compiler.lanes import hoist, map_lanes, over_lanes
from jaxupo.compiler.meshes import on_any_mesh
from jaxupo.decision.rules import Decision, best
from jaxupo.decision.statistics import RootStatistics, Samples, merge, summarise, with_depth
from jaxupo.errors import JaxupoError
from jaxupo.problem import checks
from jaxupo.problem.domain import Domain, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.validation import (
    as_state,
    blaming_the_state,
    checked_legal_actions,
    checked_scalar,
)
from jaxupo.search import memory
from jaxupo.search.inspection import Tree
from jaxupo.search.model import LeafValue, Model, RolloutPolicy, trace_model
from jaxupo.search.rehearsal import rehearse
from jaxupo.search.task import Query, Shape
from jaxupo.settings import Settings

_DECISION, _FALLBACK, _FIRST_TREE = range(3)  # the streams that one key gives

# The statistics, the search's remarks on its trajectories, and the tree if it is asked for.
_Found = tuple[RootStatistics, tuple[jax.Array, ...], Tree | None]


class Plan(Protocol):
    def __call__(
        self, key: chex.PRNGKey, state: State, steps_left: Any = None, params: Any = None
    ) -> Decision:
        """Decide on one state. Batch it with `jax.vmap`, and compile it with `jax.jit`.

        Args:
            steps_left: Steps to the episode's end, by default the domain's horizon. May be traced.
                The search looks no further than `lookahead`, which also defaults to the horizon.
            params: Any pytree, handed to `rollout_policy` and `leaf_value`.
        """


def planner(
    domain: Domain,
    iterations: int = Settings.iterations,
    *,
    rollout_policy: RolloutPolicy | None = None,
    leaf_value: LeafValue | None = None,
    return_tree: bool = False,
    **options: Any,
) -> Plan:
    """A pure function `plan(key, state, steps_left=None, params=None) -> Decision`.

    With no steps left or no legal action nothing is visited, every Q is 0, and the action is a
    random legal one, or 0 if there is none. To `jax.grad` the decision is a constant.

    >>> import jaxupo
    >>> domain = jaxupo.make("bandit")
    >>> plan = jaxupo.planner(domain, iterations=200, confidence=0.8)
    >>> key = jax.random.key(0)
    >>> int(jax.jit(plan)(key, domain.reset(key)).visits.sum())
    200

    Args:
        domain: The problem.
        iterations: Simulated trajectories in each tree.
        rollout_policy: `(key, state, params) -> action`, in place of random rollout actions. Where
            its action is illegal a random legal one is taken.
        leaf_value: `(state, steps_left, params) -> value`, the return to expect where a rollout is
            cut. It replaces rollouts, unless `rollout_length` is given too.
        return_tree: Whether `decision.tree` and `decision.statistics.samples` are filled in.
        **options: `agent` ("aupo" by default), `exploration`, `confidence`, `depth`, `std_filter`,
            `return_filter`, `root`, `trees` and the others that docs/reference.md lists. Those that
            fix no array's shape may be traced.
    """
    settings = make_settings(iterations=iterations, **options)
    return_tree = checks.flag("return_tree", return_tree)
    return make_plan(domain, settings, rollout_policy, leaf_value, return_tree, checkable=True)


def make_plan(
    domain: Domain,
    settings: Settings,
    rollout_policy: RolloutPolicy | None = None,
    leaf_value: LeafValue | None = None,
    return_tree: bool = False,
    checkable: bool = False,
) -> Plan:
    """`planner`, for settings that are already checked. `checkable` lets `checkify` see `step`."""
    for name, function in (("rollout_policy", rollout_policy), ("leaf_value", leaf_value)):
        if function is not None and not callable(function):
            raise JaxupoError(f"{name} must be a function, not {function!r}.")
    shape = search_shape(domain, settings, leaf_value is not None, return_tree)
    memory.check_fits(shape, settings.trees)
    agent = AGENTS[settings.agent]

    @on_any_mesh
    def plan(
        key: chex.PRNGKey, state: State, steps_left: Any = None, params: Any = None
    ) -> Decision:
        stream, state = Stream.from_key(key), lax.stop_gradient(as_state(state))
        steps_left = domain.horizon if steps_left is None else steps_left
        query = _query(domain, stream, state, steps_left)
        found: _Found = _no_statistics(domain.num_actions), (), None
        if agent.search is not None:
            with blaming_the_state(domain, state):
                model, root = trace_model(domain, state, rollout_policy, leaf_value, params)
            if checkable and checks.is_traced(stream.low):
                rehearse(domain, shape, query)
            found = _search_trees(agent.search, shape, model, query._replace(state=root), settings)
        statistics, remarks, tree = found
        decision = agent.decide(stream.fold(_DECISION), statistics, settings, *remarks)
        fallback = _random_action(domain, stream, state)
        statistics = with_depth(statistics, agent.depth(settings))
        return decision._replace(
            action=jnp.where(decision.visits.any(), decision.action, fallback),
            statistics=statistics if return_tree else statistics._replace(samples=None),
            tree=tree,
        )

    return plan


def search_shape(
    domain: Domain, settings: Settings, has_leaf_value: bool = False, return_tree: bool = False
) -> Shape:
    if not isinstance(domain, Domain):
        raise JaxupoError(f"Expected a Domain, not {domain!r}. Build one with jaxupo.make(name).")
    agent = AGENTS[settings.agent]
    only_value = has_leaf_value and settings.rollout_length is None
    lookahead = settings.lookahead or domain.lookahead or domain.horizon
    return Shape(
        num_actions=domain.num_actions,
        iterations=settings.iterations,
        lookahead=lookahead,
        depth=min(agent.depth(settings), lookahead),
        rollout_length=0 if only_value else settings.rollout_length,
        transpositions=settings.transpositions,
        pairing=settings.pairing or agent.always_pairs,
        return_tree=return_tree,
    )


def _query(domain: Domain, stream: Stream, state: State, steps_left: Any) -> Query:
    undiscounted = not checks.is_traced(domain.discount) and domain.discount == 1
    return Query(
        stream=stream,
        state=state,
        steps_left=checked_scalar("steps_left", steps_left, "integer"),
        discount=None if undiscounted else jnp.asarray(domain.discount),
    )


def _search_trees(
    search: Search, shape: Shape, model: Model, query: Query, settings: Settings
) -> _Found:
    def run(query: Query, shared: tuple[Settings, Model]) -> Any:
        return search(shape, *shared, query)

    def one_tree(index: Any) -> _Found:
        own = query._replace(stream=query.stream.fold(_FIRST_TREE + index))
        seen, tree = over_lanes(run, own, (settings.as_arrays(), model))
        return summarise(Samples(seen.actions, seen.values), shape.num_actions), seen.remarks, tree

    if settings.trees == 1:
        return one_tree(0)
    statistics, remarks, trees = map_lanes(one_tree, jnp.arange(settings.trees))
    return merge(statistics), jax.tree.map(jnp.ravel, remarks), trees


def _random_action(domain: Domain, stream: Stream, state: State) -> jax.Array:
    def draw(inputs: tuple[Stream, State], legal_actions: Any) -> jax.Array:
        legal = legal_actions(inputs[1])
        return best(inputs[0].fold(_FALLBACK), jnp.zeros(legal.shape), legal)

    with blaming_the_state(domain, state):
        legal_actions = hoist(functools.partial(checked_legal_actions, domain), state)
    return over_lanes(draw, (stream, state), legal_actions)


def _no_statistics(num_actions: int) -> RootStatistics:
    zeros = jnp.zeros((num_actions, 1), jnp.float32)
    return RootStatistics(jnp.zeros(num_actions, jnp.int32), zeros, zeros)
