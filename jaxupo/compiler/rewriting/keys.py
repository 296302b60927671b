"""The keys that the search hands to `step`.

Threefry costs more than most simulations. These keys draw from the mixer behind `Noise`, so a model
written with `jax.random` is fast too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from jaxupo.compiler.lanes.kernels import computed_once
from jaxupo.problem.hashing import Stream, word

_APART = 0x5BD1E995  # any constant
_MANY_DRAWS = 8  # for fewer, stirring again for each costs less than storing the stream


def _stream(words: jax.Array) -> Stream:
    """Not the stream that `Noise` reads from the same key, as a model may use both."""
    return Stream(words[0] ^ np.uint32(_APART), words[1]).stirred()


def _indices(shape: tuple[int, ...]) -> jax.Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def random_words(words: jax.Array, shape: tuple[int, ...], count: int) -> list[jax.Array]:
    """One or two independent arrays of random uint32, from a key's words."""
    stream, indices = _stream(words), _indices(shape)
    if indices.size >= _MANY_DRAWS:
        stream = Stream(*map(computed_once, stream))
    return [stream.bits(~indices if number else indices) for number in range(count)]


def _random_bits(words: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    bits, *high = (x.astype(f"uint{width}") for x in random_words(words, shape, 1 + width // 64))
    return bits | high[0] << 32 if high else bits


# By the name of the primitive that each implements.
FUNCTIONS: dict[str, Callable[..., jax.Array]] = {
    "random_bits": _random_bits,
    "random_split": lambda words, shape: _stream(words).offset(_indices(shape)).words(),
    "random_fold_in": lambda words, data: _stream(words).offset(data).words(),
}
CHEAP = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: Stream(word(0), word(seed)).words(),
    split=FUNCTIONS["random_split"],
    fold_in=FUNCTIONS["random_fold_in"],
    random_bits=_random_bits,
    name="jaxupo",
    tag="upo",
)


@functools.cache
def cheap_dtype() -> Any:
    return jax.eval_shape(cheap_key, Stream(word(0), word(0))).dtype


def cheap_key(stream: Stream) -> jax.Array:
    return jax.random.wrap_key_data(stream.words(), impl=CHEAP)  # type: ignore[arg-type]


def threefry_key(stream: Stream) -> jax.Array:
    return jax.random.wrap_key_data(stream.words(), impl="threefry2x32")
