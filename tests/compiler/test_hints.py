"""A hint changes no value, and is trusted only where it still holds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxupo
from jaxupo.compiler import hints
from jaxupo.compiler.hints import Hint, marked
from jaxupo.compiler.rewriting.keys import cheap_key
from jaxupo.compiler.rewriting.packing import flags_of_words
from jaxupo.host.digests import digest
from jaxupo.problem.hashing import Stream
from jaxupo.simulation.tracing import trace_model

SIZE = 100  # too many entries to pack
STREAM = Stream(np.uint32(1), np.uint32(2))
KEY = jax.random.key(0)


@jax.jit
def shift(key, state, action):
    """`a` is drawn anew, and `b` is the last `a`."""
    a, b = (marked(state[name], Hint.NEEDS_BYTE) for name in "ab")
    drawn = jax.random.randint(key, (SIZE,), 0, 3)
    return {"a": marked(drawn, Hint.BYTE), "b": marked(a, Hint.BYTE)}, b.sum() + action, False


def start(key):
    return {"a": np.ones(SIZE, np.int32), "b": np.zeros(SIZE, np.int32)}


def shaped(key, state, action):
    successor, reward, done = shift(key, state, action)
    return successor, reward + successor["a"].mean() - state["a"].mean(), done


def nested(key, state, action):
    successor, reward, done = shift(key, state[1], action)
    return (state[0] + 200, successor), reward, done


def writing(name):
    def step(key, state, action):
        successor, reward, done = shift(key, state, action)
        return successor | {name: successor[name].at[0].set(300)}, reward, done

    return step


def feeding(key, state, action):
    return shift(key, state | {"a": state["a"] + 300}, action)


WRAPPERS = {
    "none": ({}, 2),
    "shaped": ({"step": shaped}, 2),
    "jitted": ({"step": jax.jit(shaped)}, 2),
    "nested": ({"step": nested, "reset": lambda key: (0, start(key))}, 2),
    "writes what is copied": ({"step": writing("a")}, 0),
    "writes the copy": ({"step": writing("b")}, 0),
    "changes what it hands in": ({"step": feeding}, 0),
    "starts higher": ({"reset": lambda key: start(key) | {"a": np.full(SIZE, 300, np.int32)}}, 0),
    "starts anywhere": ({"reset": lambda key: start(key) | {"a": jnp.arange(SIZE) * 3}}, 0),
}


@pytest.mark.parametrize(("changes", "narrow"), WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapped_domain_keeps_its_bytes_only_where_they_fit(changes, narrow):
    domain = jaxupo.Domain(num_actions=2, horizon=3, reset=start, step=shift)
    domain = dataclasses.replace(domain, **changes)

    @jax.jit
    def play(state):
        (model, laid_out), rewards = trace_model(domain, state), []
        assert sum(leaf.dtype == np.int8 for leaf in jax.tree.leaves(laid_out)) == narrow
        for _ in range(3):
            laid_out, ours, _ = model.step(STREAM, laid_out, np.int32(1))
            state, theirs, _ = domain.step(cheap_key(STREAM), state, 1)
            rewards.append((ours, theirs))
        return zip_leaves(laid_out, state) + rewards

    for found, expected in play(jax.tree.map(np.int32, domain.reset(KEY))):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def zip_leaves(*trees):
    return list(zip(*map(jax.tree.leaves, trees), strict=True))


def test_a_domain_without_a_true_reset_stays_wide():
    domain = jaxupo.Domain(num_actions=2, horizon=3, reset=lambda key: 1 / 0, step=shift)
    root = jax.eval_shape(lambda state: trace_model(domain, state)[1], start(KEY))
    assert [leaf.dtype for leaf in jax.tree.leaves(root)] == [np.int32] * 2


def test_words_are_found_behind_a_mask_that_is_handed_on_unchanged():
    words = jnp.array([5, 1], jnp.uint32)

    def mask():
        return flags_of_words(words, 33)

    np.testing.assert_array_equal(hints.words_behind(jax.jit(mask)), words)
    assert hints.words_behind(lambda: mask().at[0].set(False)) is None
    assert hints.words_behind(jax.jit(lambda: ~mask())) is None


def test_a_function_of_the_same_name_is_no_hint():
    @jax.jit
    def flags_of_words(words):
        return words > 0

    assert hints.words_behind(lambda: flags_of_words(jnp.ones(3, jnp.uint32))) is None


def scaled(x):
    return marked(x, Hint.BYTE) * marked(x.astype(int), Hint.BYTE)


def on_each_device(function):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("lanes",))
    return jax.shard_map(function, mesh=mesh, in_specs=jax.P("lanes"), out_specs=jax.P("lanes"))


def exported(function):
    def call(x):
        saved = jax.export.export(jax.jit(function))(x).serialize()
        return jax.export.deserialize(saved).call(x)

    return call


TRANSFORMATIONS = {
    "eager": lambda function: function,
    "vmap": jax.vmap,
    "grad": lambda function: jax.grad(lambda x: function(x).sum()),
    "checkify": lambda function: lambda x: checkify.checkify(function)(x)[1],
    "shard_map": lambda function: jax.jit(on_each_device(function)),
    "export": exported,
}


@pytest.mark.parametrize("transform", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS)
def test_a_mark_is_the_identity(transform):
    x = jnp.array([1.5, 2.5, 300.0])
    expected = transform(lambda x: x * x.astype(int))(x)
    np.testing.assert_array_equal(transform(scaled)(x), expected)


def test_the_cache_tells_hints_apart():
    traced = [jax.make_jaxpr(lambda x, hint=hint: marked(x, hint))(0) for hint in [*Hint, *Hint]]
    assert len(set(map(digest, traced))) == len(Hint)
