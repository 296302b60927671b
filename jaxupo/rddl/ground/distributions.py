"""RDDL's distributions, as pyRDDLGym's NumPy simulator defines them.

Parameters are reals, and so are counts until they are stored. Each ground variable draws from its
own index of the step's noise, so two actions that meet the same key meet the same random numbers.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo.problem import quantiles
from jaxupo.problem.noise import Noise

_APART = 2**30  # of a variable's words in the noise, which is more than any problem's variables
_HUGE = 1e30


class Draws(NamedTuple):
    """The random numbers of some ground variables, which are `indices` in the step's noise."""

    noise: Noise
    indices: np.ndarray

    def uniform(self) -> jax.Array:
        """In [0, 1)."""
        return self.noise.uniform(self.indices)

    def inner(self) -> jax.Array:
        """In (0, 1), for a logarithm."""
        return jnp.maximum(self.uniform(), 2.0**-25)

    def exponential(self) -> jax.Array:
        return -jnp.log(self.inner())

    def normal(self) -> jax.Array:
        return self.noise.normal(self.indices)

    def bits(self, number: int) -> jax.Array:
        """uint32. A distribution that needs several independent words numbers them from 0."""
        return self.noise.bits(self.indices + np.uint32(number * _APART))


def _positive(x: jax.Array) -> jax.Array:
    """A branch that is not taken may hold any parameter, and must not give NaN."""
    return jnp.where(x > 0, jnp.minimum(x, _HUGE), 1)


def _dirichlet(draws: Draws, shapes: jax.Array) -> jax.Array:
    mean, log_ratio = _gamma_parts(draws, shapes, 0)
    return jax.nn.softmax(jnp.log(mean) + log_ratio)


def _gamma(draws: Draws, shape: jax.Array, first: int = 0) -> jax.Array:
    mean, log_ratio = _gamma_parts(draws, shape, first)
    return mean * jnp.exp(log_ratio)


def _gamma_parts(draws: Draws, shape: jax.Array, first: int) -> Any:
    """It takes two words, from the number `first` on."""
    shape = jnp.broadcast_to(_positive(shape), draws.indices.shape)
    return quantiles.log_gamma_ratio(draws.bits(first), draws.bits(first + 1), shape)


def _poisson(draws: Draws, rate: jax.Array) -> jax.Array:
    return jnp.add(*quantiles.poisson(draws.bits(0), jnp.maximum(rate, 0)))


def _binomial(draws: Draws, count: jax.Array, chance: jax.Array) -> jax.Array:
    count, chance = jnp.floor(jnp.maximum(count, 0)), jnp.clip(jnp.nan_to_num(chance), 0, 1)
    return quantiles.binomial(draws.bits(0), count, chance)


def _negative_binomial(draws: Draws, successes: jax.Array, chance: jax.Array) -> jax.Array:
    return _poisson(draws, _gamma(draws, successes, 1) * (1 - chance) / chance)


def _student(draws: Draws, freedom: jax.Array) -> jax.Array:
    half = _positive(freedom) / 2
    return draws.normal() * jnp.sqrt(half / _gamma(draws, half, 1))


def _beta(draws: Draws, a: jax.Array, b: jax.Array) -> jax.Array:
    (first, up), (second, down) = _gamma_parts(draws, a, 0), _gamma_parts(draws, b, 2)
    return 1 / (1 + second / first * jnp.exp(down - up))


def _multinomial(draws: Draws, count: jax.Array, odds: jax.Array) -> jax.Array:
    """A binomial draw from what is left, for each outcome in turn."""

    def share(left: jax.Array, outcome: tuple[Any, jax.Array]) -> tuple[jax.Array, jax.Array]:
        drawn = _binomial(Draws(draws.noise, outcome[0]), left, outcome[1])
        return left - drawn, drawn

    chances = odds / jax.lax.cumsum(odds, axis=1, reverse=True)
    return jax.lax.scan(share, count[:, 0], (draws.indices.T, chances.T))[1].T


def _discrete(draws: Draws, *odds: jax.Array) -> jax.Array:
    *edges, total = itertools.accumulate(odds)
    draw = draws.uniform() * total
    return sum(((draw >= edge).astype(int) for edge in edges), jnp.zeros(draw.shape, int))


def _laplace(draws: Draws, mean: jax.Array, scale: jax.Array) -> jax.Array:
    draw = draws.inner()
    return mean + scale * jnp.where(draw < 0.5, jnp.log(2 * draw), -jnp.log(2 - 2 * draw))


def _correlated(mean: jax.Array, covariance: jax.Array, standard: jax.Array) -> jax.Array:
    lower = jnp.linalg.cholesky(covariance.reshape(*mean.shape, -1), symmetrize_input=False)
    return mean + (lower * standard[:, None]).sum(axis=-1)


def _multivariate_student(draws: Draws, mean: Any, covariance: Any, freedom: Any) -> jax.Array:
    # As in the simulator, the components that are mixed are independent t variables.
    return _correlated(mean, covariance, _student(draws, freedom))


# Each takes draws and parameters of shape [n].
SCALARS: dict[str, Callable[..., jax.Array]] = {
    "Bernoulli": lambda draws, chance: draws.uniform() < chance,
    "Discrete": _discrete,
    "UnnormDiscrete": _discrete,
    "Poisson": _poisson,
    "Binomial": _binomial,
    "NegativeBinomial": _negative_binomial,
    "Geometric": lambda draws, chance: jnp.floor(draws.exponential() / -jnp.log1p(-chance)) + 1,
    "Uniform": lambda draws, low, high: low + (high - low) * draws.uniform(),
    "Normal": lambda draws, mean, variance: mean + jnp.sqrt(variance) * draws.normal(),
    "Exponential": lambda draws, scale: scale * draws.exponential(),
    "Weibull": lambda draws, shape, scale: scale * draws.exponential() ** (1 / shape),
    "Gamma": lambda draws, shape, scale: scale * _gamma(draws, shape),
    "Beta": _beta,
    "Pareto": lambda draws, shape, scale: scale * jnp.expm1(draws.exponential() / shape),
    "Student": _student,
    "Gumbel": lambda draws, mean, scale: mean - scale * jnp.log(draws.exponential()),
    "Laplace": _laplace,
    "Cauchy": lambda draws, mean, scale: mean + scale * jnp.tan(np.pi * (draws.inner() - 0.5)),
    "Gompertz": lambda draws, shape, scale: jnp.log1p(draws.exponential() / shape) / scale,
    "ChiSquare": lambda draws, freedom: 2 * _gamma(draws, freedom / 2),
    "Kumaraswamy": lambda draws, a, b: (-jnp.expm1(-draws.exponential() / b)) ** (1 / a),
}
# Each takes draws of shape [n, k], and parameters of shape [n, 1], [n, k] or [n, k * k].
VECTORS: dict[str, Callable[..., jax.Array]] = {
    "MultivariateNormal": lambda draws, mean, spread: _correlated(mean, spread, draws.normal()),
    "MultivariateStudent": _multivariate_student,
    "Dirichlet": _dirichlet,
    "Multinomial": _multinomial,
}
_COUNTS = ("Discrete", "Poisson", "Binomial", "NegativeBinomial", "Geometric", "Multinomial")
KINDS = dict.fromkeys([*SCALARS, *VECTORS], "real") | dict.fromkeys(_COUNTS, "int")
KINDS |= {"Bernoulli": "bool", "UnnormDiscrete": "int"}
