"""Search and decision together: `plan(key, state)`."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jaxupo.agents import AGENTS, Agent, make_settings
from jaxupo.compiler.lanes.batching import hoist, map_lanes, over_lanes
from jaxupo.compiler.lanes.lanewise import WIDE
from jaxupo.compiler.lanes.meshes import on_any_mesh
from jaxupo.compiler.rewriting.keys import threefry_key
from jaxupo.decision.rules import Decision, best
from jaxupo.decision.statistics import RootStatistics, Samples, merge, summarise, with_depth
from jaxupo.decision.weights import RootPrior
from jaxupo.errors import JaxupoError
from jaxupo.problem import checks
from jaxupo.problem.domain import MAX_ACTIONS, Domain, LeafValue, Prior, RolloutPolicy, State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.validation import (
    as_state,
    blaming_the_state,
    checked_legal_actions,
    checked_scalar,
)
from jaxupo.search.checked_play import play_for_checkify
from jaxupo.search.guides import Guides
from jaxupo.search.model import Model, trace_model
from jaxupo.search.size import check_fits, timed_sizes
from jaxupo.search.task import Found, Query, Shape
from jaxupo.settings import Settings

_NOISE, _DECISION, _FALLBACK, _FIRST_TREE = range(-1, 3)  # the streams that one key gives

_NODE_BYTES = 48  # beside its edges
_MOST_NOISE = 1e6


class Plan:
    """A pure function that decides on one state. Batch it with `vmap`; compile it with `jit`."""

    def __init__(self, decide: Callable[..., Decision]) -> None:
        self._decide = decide

    def __call__(
        self,
        key: chex.PRNGKey,
        state: State,
        steps_left: Any = None,
        params: Any = None,
        memory: Any = None,
    ) -> Decision:
        """The decision in `state`.

        Args:
            steps_left: Steps to the episode's end, by default the domain's horizon. May be traced.
                The search looks no further than `lookahead`, which also defaults to the horizon.
            params: Any pytree, handed to `rollout_policy`, `leaf_value` and `prior`.
            memory: An earlier decision's, from this planner. By default nothing is remembered.
        """
        return self._decide(key, state, steps_left, params, memory)

    def empty_memory(self, state: State, params: Any = None) -> Any:
        """A memory that holds nothing, to start a `scan` with. None if the planner keeps none."""
        key = jax.random.key(0, impl="threefry2x32")
        shapes = jax.eval_shape(lambda: self(key, state, None, params).memory)
        return jax.tree.map(jnp.zeros_like, shapes)


def planner(
    domain: Domain,
    iterations: Any = Settings.iterations,
    *,
    rollout_policy: RolloutPolicy | None = None,
    leaf_value: LeafValue | None = None,
    prior: Prior | None = None,
    root_noise: Any = None,
    return_tree: bool = False,
    **options: Any,
) -> Plan:
    """A pure function `plan(key, state, steps_left=None, params=None, memory=None) -> Decision`.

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
        prior: `(state, params) -> logits[A]`, which steers the search and the final choice. Illegal
            actions' logits are ignored.
        root_noise: For self-play, the scale of Gumbel noise on the prior at the root, usually 1. It
            varies the actions that are searched and chosen. May be traced.
        **options: `agent` ("aupo" by default), `exploration`, `confidence`, `depth`, `std_filter`,
            `return_filter`, `root`, `trees`, `seconds`, `memory` and the others that
            docs/reference.md lists. Those that fix no array's shape may be traced.
    """
    settings = make_settings(iterations=iterations, **options)
    return_tree = checks.flag("return_tree", return_tree)
    guides = Guides(rollout_policy, leaf_value, prior).on(domain)
    if root_noise is not None:
        root_noise = checks.number("root_noise", root_noise, 0, _MOST_NOISE)
        if guides.prior is None:
            raise JaxupoError("root_noise is noise on a prior. Give prior= as well.")
    return make_plan(domain, settings, guides, return_tree, root_noise, checkable=True)


def make_plan(
    domain: Domain,
    settings: Settings,
    guides: Guides,
    return_tree: bool = False,
    root_noise: Any = None,
    checkable: bool = False,
) -> Plan:
    """`planner`, for arguments that are already checked. `checkable` lets `checkify` see `step`."""
    shape = search_shape(domain, settings, guides, return_tree)
    check_fits(shape, settings.trees)
    agent = AGENTS[settings.agent]

    @on_any_mesh
    def plan(
        key: chex.PRNGKey, state: State, steps_left: Any, params: Any, memory: Any
    ) -> Decision:
        if memory is not None and not shape.remembers:
            raise JaxupoError("This planner keeps no memory. Build it with memory=True.")
        stream, state = Stream.from_key(key), lax.stop_gradient(as_state(state))
        query = _query(domain, stream, state, domain.horizon if steps_left is None else steps_left)
        (statistics, found), prior = _nothing_found(domain.num_actions), None
        if agent.search is not None:
            with blaming_the_state(domain, state):
                model, root = trace_model(domain, state, guides, params)
            if checkable and checks.is_traced(stream.low):
                play_for_checkify(domain, shape, query)
            prior = model.prior and _root_prior(model, root, stream, root_noise)
            query = query._replace(state=root, memory=memory, logits=prior and prior.noisy)
            statistics, found = _search_trees(agent, shape, model, query, settings)
        fallback, legal = _random_action(domain, stream, state)
        decision = agent.conclude(stream.fold(_DECISION), statistics, settings, found, prior, legal)
        statistics = with_depth(decision.statistics, agent.depth(settings))
        return decision._replace(
            action=jnp.where(decision.visits.any(), decision.action, fallback),
            statistics=statistics if return_tree else statistics._replace(samples=None),
        )

    return Plan(plan)


def search_shape(
    domain: Domain, settings: Settings, guides: Guides = Guides(), return_tree: bool = False
) -> Shape:
    agent, (_, leaf_value, prior) = AGENTS[settings.agent], guides.on(domain)
    only_value = leaf_value is not None and settings.rollout_length is None
    lookahead = settings.lookahead or domain.lookahead or domain.horizon
    iterations = capacity = settings.as_arrays().capacity or 0
    if settings.seconds is not None:
        widest = MAX_ACTIONS if settings.memory or prior else WIDE
        node_bytes = _NODE_BYTES + (12 if prior else 8) * min(domain.num_actions, widest)
        iterations, capacity = timed_sizes(settings.seconds, settings.capacity, node_bytes)
    can_fill = bool(settings.memory) or settings.seconds is not None
    workers = agent.workers(domain.num_actions)
    return Shape(
        num_actions=domain.num_actions,
        iterations=iterations,
        nodes=capacity + 1 + can_fill if workers == 1 else 2,
        workers=workers,
        can_fill=can_fill,
        remembers=bool(settings.memory),
        lookahead=lookahead,
        depth=min(agent.depth(settings), lookahead),
        rollout_length=0 if only_value else settings.rollout_length,
        transpositions=settings.transpositions,
        pairing=settings.pairing or agent.always_pairs,
        return_tree=return_tree,
        has_prior=prior is not None,
    )


def _query(domain: Domain, stream: Stream, state: State, steps_left: Any) -> Query:
    undiscounted = not checks.is_traced(domain.discount) and domain.discount == 1
    return Query(
        stream=stream,
        state=state,
        steps_left=checked_scalar("steps_left", steps_left, "integer"),
        discount=None if undiscounted else jnp.asarray(domain.discount),
    )


def _root_prior(model: Model, root: State, stream: Stream, scale: Any) -> RootPrior:
    assert model.prior is not None
    logits = lax.stop_gradient(model.prior(root))
    if scale is None:
        return RootPrior(logits, jnp.zeros_like(logits))
    gumbel = jax.random.gumbel(threefry_key(stream.fold(_NOISE)), logits.shape, logits.dtype)
    return RootPrior(logits, jnp.asarray(scale, logits.dtype) * gumbel)


def _search_trees(
    agent: Agent, shape: Shape, model: Model, query: Query, settings: Settings
) -> tuple[RootStatistics, Found]:
    def run(query: Query, shared: tuple[Settings, Model]) -> Found:
        assert agent.search is not None
        return agent.search(shape, *shared, query)

    def one_tree(index: Any, memory: Any) -> tuple[RootStatistics, Found]:
        own = query._replace(stream=query.stream.fold(_FIRST_TREE + index), memory=memory)
        if memory is not None:
            own = own._replace(memory=agent.recall(shape, model, own))
        found = over_lanes(run, own, (settings.as_arrays(), model))
        samples = Samples(found.actions, found.values)
        return found.statistics or summarise(samples, shape.num_actions), found

    if settings.trees == 1:
        return one_tree(0, query.memory)
    statistics, found = map_lanes(one_tree, jnp.arange(settings.trees), query.memory)
    auxiliary = jax.tree.map(jnp.ravel, found.auxiliary)
    return merge(statistics), found._replace(auxiliary=auxiliary, iterations=found.iterations[0])


def _random_action(domain: Domain, stream: Stream, state: State) -> tuple[jax.Array, jax.Array]:
    """A random legal action, and bool[A]: which are legal."""

    def draw(inputs: tuple[Stream, State], legal_actions: Any) -> tuple[jax.Array, jax.Array]:
        legal = legal_actions(inputs[1])
        return best(inputs[0].fold(_FALLBACK), jnp.zeros(legal.shape), legal), legal

    with blaming_the_state(domain, state):
        legal_actions = hoist(functools.partial(checked_legal_actions, domain), state)
    return over_lanes(draw, (stream, state), legal_actions)


def _nothing_found(num_actions: int) -> tuple[RootStatistics, Found]:
    visits, zeros = jnp.zeros(num_actions, jnp.int32), jnp.zeros((num_actions, 1), jnp.float32)
    return RootStatistics(visits, zeros, zeros), Found(
        visits[:0], zeros[:0], (), jnp.int32(0), None, None
    )
