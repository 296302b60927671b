"""The one place where the action is chosen. For one state.

An agent's rule picks among the root's actions, any prior weighs in, and the codec makes a legal
action of the pick.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.actions.codec import Codec
from jaxupo.actions.listed import best
from jaxupo.compiler.lanes.batching import over_lanes
from jaxupo.decision import paired, rules
from jaxupo.decision.result import Bounds, Gains, Result
from jaxupo.decision.rules import Decision
from jaxupo.decision.statistics import RootStatistics, samples_of
from jaxupo.decision.weights import RootPrior, improved_policy
from jaxupo.problem.domain import State
from jaxupo.problem.hashing import Stream
from jaxupo.problem.spaces import Action
from jaxupo.settings import Settings
from jaxupo.simulation.plain import follow
from jaxupo.simulation.task import CHOICE_STREAM, DRAW_STREAM, Query

Picked = tuple[Decision, jax.Array]


class Rule(NamedTuple):
    """How an agent reads a search's result.

    Attributes:
        pick: Gives a decision whose `action` is a number from 0 to A − 1, and the rivals, bool[A],
            which a prior may prefer to that.
        comparable: Gives statistics whose Q can be compared.
    """

    pick: Callable[[Stream, Result, Settings], Picked]
    comparable: Callable[[Result, Settings], RootStatistics] = lambda result, _: result.statistics


def _pick_greedy(stream: Stream, result: Result, settings: Settings) -> Picked:
    decision = rules.decide_greedy(stream, result.statistics, settings)
    return _past_any_incumbent(result, decision, result.statistics.visits > 0)


def _by_groups(decide: Callable[[Stream, RootStatistics, Settings], Decision]) -> Rule:
    def pick(stream: Stream, result: Result, settings: Settings) -> Picked:
        decision = decide(stream, result.statistics, settings)
        return _past_any_incumbent(result, decision, decision.groups[decision.action])

    return Rule(pick)


def _past_any_incumbent(result: Result, decision: Decision, rivals: jax.Array) -> Picked:
    """For the paper's rules, which have one only with a guide. Their samples are not paired."""
    if (standing := result.standing) is None:
        return decision, rivals
    (visits, mean, variance), held = result.statistics[:3], standing.incumbent
    # A rare action's own variance may be far too low, so none counts as less than the incumbent's.
    squares = jnp.maximum(variance[:, -1], variance[held, -1]) / jnp.maximum(visits, 1)
    gains = Gains(mean[:, -1] - mean[held, -1], squares + squares[held])
    finalists = (jnp.arange(len(visits)) == decision.action) & (visits > 1) & (visits[held] > 1)
    contenders = standing._replace(finalists=finalists, gains=gains).contenders()
    return decision._replace(action=contenders.argmax().astype(np.int32)), contenders


def _pick_paired(stream: Stream, result: Result, settings: Settings) -> Picked:
    finalists, q = paired.finalists(result, settings)
    number = _best(stream, q, paired.contenders(result, settings, finalists))
    return _with_copies_grouped(number, result.statistics), finalists


def _pick_raced(stream: Stream, result: Result, settings: Settings) -> Picked:
    """The best finalist. Near-ties go to any incumbent, and not to noise."""
    assert result.standing is not None
    number = _best(stream, result.statistics.mean[:, -1], result.standing.contenders())
    return _with_copies_grouped(number, result.statistics), result.standing.finalists


GREEDY = Rule(_pick_greedy)
AUPO = _by_groups(rules.decide_aupo)
RANDOM_ABS = _by_groups(rules.decide_random_abs)
PAIRED = Rule(_pick_paired, paired.on_common_scenarios)
RACED = Rule(_pick_raced)


def choose(
    rule: Rule,
    codec: Codec,
    settings: Settings,
    query: Query,
    result: Result,
    prior: RootPrior | None,
) -> Decision:
    """The whole decision but its memory. If nothing was visited, the action is a random one."""
    stream, state = query.stream.fold(DRAW_STREAM), query.state
    drawn, legal = codec.draw(stream, state)
    legal = jnp.ones(len(result.statistics.visits), bool) if legal is None else legal
    decision = _weighed(rule, query.stream.fold(CHOICE_STREAM), settings, result, prior, legal)
    number = decision.action
    picked = number if result.menu is None else result.menu[number]
    code = jnp.where(decision.visits.any(), picked, drawn)
    codec = codec.rooted(state, stream if result.menu is None else None)
    action, is_legal = codec.complete(state, code, is_played=True)
    decision = decision._replace(action=action, legal=is_legal & legal.any())
    if codec.kind != "listed":
        codes = drawn[None] if result.menu is None else result.menu
        menu = jax.vmap(lambda code: codec.complete(state, code)[0])(codes)
        decision = decision._replace(menu=_with_action(menu, number, action), choice=number)
    if result.sequence is None:
        return decision
    if result.menu is not None:  # of whole plans, which are no choices to average over
        weights = (jnp.arange(len(legal)) == number).astype(decision.value.dtype)
        decision = decision._replace(action_weights=weights, value=decision.q_values[number])
    if codec.kind == "listed":
        sequence = follow(codec, stream, state, result.sequence.at[0].set(action)).action[:, 0]
    elif is_legal is np.True_:  # in every state
        sequence = jax.vmap(codec.decode)(result.sequence)
    else:
        sequence = _in_one_scenario(codec, stream, state, result.sequence)
    return decision._replace(sequence=_with_action(sequence, 0, action))


def _weighed(
    rule: Rule,
    stream: Stream,
    settings: Settings,
    result: Result,
    prior: RootPrior | None,
    legal: jax.Array,
) -> Decision:
    """The rule's decision once any prior has weighed in, with its training targets."""
    decision, rivals = rule.pick(stream, result, settings)
    compared = rule.comparable(result, settings)
    policy = improved_policy(compared._replace(samples=None), prior and prior.logits, legal)
    number, finite = decision.action, decision.finite & result.finite
    if prior is not None:
        # The rule has judged the evidence, so only the prior can lift a rival above its pick.
        scores = policy.prior + jnp.minimum(policy.evidence, policy.evidence[number]) + prior.noise
        favoured = _best(stream, scores, rivals)
        number = jnp.where(scores[favoured] > scores[number], favoured, number)
        finite &= ~(legal & jnp.isnan(prior.logits)).any()
    if result.bounds is not None:
        number = _past_proofs(result.bounds, result.statistics, number)
    return decision._replace(
        action=number,
        finite=finite,
        tree=result.tree,
        iterations=result.iterations,
        action_weights=policy.weights,
        value=policy.value,
    )


def _past_proofs(bounds: Bounds, statistics: RootStatistics, number: jax.Array) -> jax.Array:
    """An action that is proven to be as good as the pick seems, or any but a proven loss."""
    actions, values = samples_of(statistics, "A proof")
    q = jnp.where(statistics.visits > 0, bounds.clipped(statistics.mean[:, -1]), -jnp.inf)
    is_lost = bounds.high <= values[:, -1].min(where=actions >= 0, initial=jnp.inf)
    hopes = jnp.where(is_lost, -jnp.inf, q)
    number = jnp.where(is_lost[number] & (hopes.max() > -jnp.inf), hopes.argmax(), number)
    surest = bounds.low.argmax()
    is_surer = (bounds.low[surest] >= q[number]) & (bounds.low[surest] > bounds.low[number])
    return jnp.where(is_surer, surest, number).astype(np.int32)


def _best(stream: Stream, values: jax.Array, candidates: jax.Array) -> jax.Array:
    return over_lanes(lambda own, _: best(*own), (stream, values, candidates))


def _with_copies_grouped(number: jax.Array, statistics: RootStatistics) -> Decision:
    visits, q = statistics.visits, statistics.mean[:, -1]
    alike = (visits[:, None] == visits[None]) & (q[:, None] == q[None])
    return rules.decision_for(number, alike & (visits > 0)[None], statistics)


def _with_action(actions: Action, at: jax.Array | int, action: Action) -> Action:
    return jax.tree.map(lambda each, one: each.at[at].set(one), actions, action)


def _in_one_scenario(codec: Codec, stream: Stream, state: State, codes: jax.Array) -> Action:
    states = jax.tree.map(lambda leaf: leaf[..., 0], follow(codec, stream, state, codes).state)
    return jax.lax.map(lambda both: codec.complete(*both)[0], (states, codes))
