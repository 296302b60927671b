import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo import JaxupoError
from jaxupo.adapters.mctx import from_mctx

mctx = pytest.importorskip("mctx")

KEY = jax.random.key(0)
PARAMS = {"prize": 10.0, "discount": 0.5}
START = {"place": 0}


def corridor(params, key, action, embedding):
    """Action 0 stops for 1. Action 1 walks on, and its third step wins the prize."""
    place = embedding["place"] + action
    won = place == 3
    output = mctx.RecurrentFnOutput(
        reward=jnp.where(action == 0, 1.0, jnp.where(won, params["prize"], 0.0)),
        discount=jnp.where(won | (action == 0), 0.0, params["discount"]),
        prior_logits=jnp.zeros((len(action), 2)),
        value=jnp.zeros(len(action)),
    )
    return output, {"place": place}


def test_actions_discount_and_end_come_from_the_model():
    domain = from_mctx(corridor, PARAMS, START, horizon=5)
    assert (domain.num_actions, domain.discount) == (2, 0.5)
    steps = [domain.step(KEY, {"place": place}, jnp.int32(1)) for place in (0, 2)]
    assert jax.tree.map(lambda leaf: leaf.item(), steps) == [
        ({"place": 1}, 0.0, False),
        ({"place": 3}, 10.0, True),
    ]


@pytest.mark.parametrize(
    ("model", "embedding", "message"),
    [
        (lambda *arguments: corridor(*arguments)[0], START, "batch of one"),
        (corridor, {"place": jnp.zeros(4, int)}, "without a batch axis"),
    ],
)
def test_refusals(model, embedding, message):
    with pytest.raises(JaxupoError, match=message):
        from_mctx(model, PARAMS, embedding, horizon=5)


def nim(params, key, action, stones):
    """Take 1 or 2. Whoever takes the last wins, so a multiple of 3 is lost."""
    left = stones - 1 - action
    ones = jnp.ones(len(action))
    fields = {"prior_logits": jnp.zeros((len(action), 2)), "value": ones - 2 * (left % 3 == 0)}
    return mctx.RecurrentFnOutput(
        reward=ones * (left <= 0), discount=-ones * (left > 0), **fields
    ), left


@pytest.mark.parametrize("guided", [False, True])
def test_a_discount_of_minus_one_passes_the_turn(guided):
    root = mctx.RootFnOutput(prior_logits=jnp.zeros(2), value=jnp.zeros(()), embedding=8)
    start, lookahead = (root, 1) if guided else (8, None)
    domain = from_mctx(nim, None, start, horizon=8, guided=guided)
    plan = jax.jit(jaxupo.planner(domain, 500, agent="paired", lookahead=lookahead))
    for player in (0, 1):
        assert plan(KEY, domain.make_state(start, player)).q_values.tolist() == [-1, 1]


def fading(discounts, key, action, time):
    """Each step pays 1, and has the discount of its time."""
    ones = jnp.ones(len(action))
    fields = {"reward": ones, "prior_logits": ones[:, None], "value": ones}
    return mctx.RecurrentFnOutput(discount=jnp.array(discounts)[time], **fields), time + 1


def test_a_lower_discount_counts_in_full_and_a_higher_one_is_an_error():
    def played(*discounts):
        domain = from_mctx(fading, discounts, jnp.int32(0), horizon=4)
        return jaxupo.evaluate(domain, agent="random", episodes=4000)

    result = played(0.9, 0.5, 0.2, 0.0)
    assert result.mean_return == pytest.approx(1 + 0.9 + 0.45 + 0.09, abs=result.ci99)
    with pytest.raises(JaxupoError, match="first steps did not show"):
        played(0.5, 0.9, 0.9, 0.0)


def test_the_mask_is_honoured():
    domain = from_mctx(
        corridor, PARAMS, START, horizon=5, legal_actions=lambda _: jnp.array([True, False])
    )
    decision = jax.jit(jaxupo.planner(domain, iterations=20))(KEY, domain.reset(KEY))
    assert decision.visits.tolist() == [20, 0]


def test_traced_parameters_give_mctxs_choices_with_one_trace():
    traces = []

    @jax.jit
    def ours(params):
        traces.append(params)
        domain = from_mctx(corridor, params, START, horizon=5)
        plan = jaxupo.planner(domain, iterations=200, exploration=20.0)
        return plan(KEY, domain.reset(KEY)).action

    @jax.jit
    def theirs(params):
        root = mctx.RootFnOutput(
            prior_logits=jnp.zeros((1, 2)),
            value=jnp.zeros(1),
            embedding={"place": jnp.zeros(1, int)},
        )
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            output = mctx.muzero_policy(params, KEY, root, corridor, 200, pb_c_init=20.0)
        return output.search_tree.summary().qvalues.argmax(axis=1)

    # Stopping pays at once and the prize is three steps off, so both searches must explore widely.
    for prize, best in [(2.0, 0), (40.0, 1)]:
        params = PARAMS | {"prize": prize}
        np.testing.assert_array_equal([ours(params), theirs(params)[0]], [best, best])
    assert len(traces) == 1


def knowing(params, key, action, embedding):
    """The corridor, with a prior for walking on and the true value."""
    output, embedding = corridor(params, key, action, embedding)
    value = params["prize"] * params["discount"] ** (2 - embedding["place"])
    return output.replace(prior_logits=output.prior_logits.at[:, 1].set(5), value=value), embedding


def test_the_models_own_prior_and_value_guide_the_search_if_asked():
    root = mctx.RootFnOutput(prior_logits=jnp.array([0.0, 5.0]), value=0.0, embedding=START)
    guided = from_mctx(
        knowing,
        PARAMS,
        root,
        horizon=5,
        guided=True,
        legal_actions=lambda at: jnp.full(2, at["place"] < 3),
    )
    decision = jax.jit(jaxupo.planner(guided, 1, agent="mcts"))(KEY, guided.reset(KEY))
    assert decision.visits.tolist() == [0, 1] and decision.q_values[1] == 2.5
    plain = from_mctx(knowing, PARAMS, START, horizon=5)
    assert plain.prior is None and plain.leaf_value is None
    with pytest.raises(JaxupoError, match="RootFnOutput"):
        from_mctx(knowing, PARAMS, START, horizon=5, guided=True)


def test_max_depth_is_the_lookahead():
    roots = mctx.RootFnOutput(
        prior_logits=jnp.zeros((1, 2)), value=jnp.zeros(1), embedding={"place": jnp.zeros(1, int)}
    )
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        theirs = mctx.gumbel_muzero_policy(PARAMS, KEY, roots, knowing, 8, max_depth=1)
    root = jax.tree.map(lambda leaf: leaf[0], roots)
    domain = from_mctx(knowing, PARAMS, root, horizon=5, guided=True)
    ours = jax.jit(jaxupo.planner(domain, 8, agent="paired", lookahead=1))(KEY, root)
    np.testing.assert_allclose(ours.q_values, theirs.search_tree.summary().qvalues[0])
    assert ours.q_values.tolist() == [1, 2.5]
