"""Manufacturer (IPPC 2018): buy inputs, make a product and sell it, while prices drift."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, JaxupoError, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._packing import Count, Flag, Packed, Packing, full
from jaxupo_domains._tables import lookup, only_if, real, whole

TRENDS = ("down", "stable", "up")
STABLE = 1

_PAPER_PRICES = (15.0, 15.0, 22.0, 94.0)
_PAPER_CHANGE_RATES = (0.12, 0.13, 0.11, 0.09)
_PAPER_TRENDS = ("down", "stable", "stable", "up")


@exportable("manufacturer.Factory")
class Factory(NamedTuple):
    stock: BitSet  # over inputs
    product: Flag  # one is ready to sell
    levels: tuple[Count, ...]  # for each good, the product last
    trends: tuple[Count, ...]


def manufacturer(
    *,
    inputs: int = 3,
    prices: float | Sequence[float] | None = None,
    price_factors: Sequence[float] = (0.5, 0.6667, 0.8333, 1.0, 1.1667, 1.3333, 1.5),
    level_change_rate: float = 0.2,
    trend_change_rates: float | Sequence[float] | None = None,
    initial_trends: str | Sequence[str] | None = None,
    shortage_factor: float = 1.0,
) -> Domain:
    """Buy inputs, turn them into a product and sell it, while prices drift.

    There is one factory, with room for one of each good. Lists over goods hold the inputs and then
    the product, and a single value stands for all:
    `make_state(stock=[0, 2], product=True, levels=[3, 3, 3, 6], trends="stable")`.

    Args:
        inputs: How many goods go into the product. The paper's are repeated for other sizes.
        prices: The base price of each good.
        price_factors: What multiplies a base price at each level. Goods start at the middle one.
        level_change_rate: The chance that a level moves by one: along its trend, or either way
            if that is stable.
        trend_change_rates: For each good, the chance that a trend turns stable or stops being so.
        initial_trends: "down", "stable" or "up" for each good.
        shortage_factor: Each input out of stock costs this many times the product's price, on
            every step. That is the authors' rule. 0 gives the competition's.
    """
    inputs = checks.whole_number("inputs", inputs, 1, _instance.MAX_CELLS)
    goods = inputs + 1
    prices = _instance.given(prices, _for_goods(_PAPER_PRICES, inputs))
    prices = _instance.each("prices", prices, checks.number, goods)
    price_factors = _instance.items("price_factors", price_factors, checks.number)
    if not price_factors:
        raise JaxupoError("price_factors is empty. Give the factor of at least one level.")
    top_level = len(price_factors) - 1
    level_change_rate = checks.probability("level_change_rate", level_change_rate)
    trend_change_rates = _instance.rates(
        "trend_change_rates", trend_change_rates, goods, _for_goods(_PAPER_CHANGE_RATES, inputs)
    )
    first_trends = _instance.given(initial_trends, _for_goods(_PAPER_TRENDS, inputs))
    _instance.choices("initial_trends", first_trends, TRENDS, goods)
    shortage_factor = checks.number("shortage_factor", shortage_factor)
    sell, produce = inputs, inputs + 1
    packing = Packing.up_to(Factory(full(inputs), True, (top_level,) * goods, (2,) * goods))

    def next_level(noise: Noise, good: int, level: jax.Array, trend: jax.Array) -> jax.Array:
        moves, either_way = _change(noise.uniform(2 * good), level_change_rate)
        direction = jnp.where(trend == STABLE, either_way, trend - STABLE)
        return jnp.clip(level + whole(moves) * direction, 0, top_level)

    def next_trend(noise: Noise, good: int, trend: jax.Array) -> jax.Array:
        turns, either_way = _change(noise.uniform(2 * good + 1), trend_change_rates[good])
        return jnp.where(turns, STABLE + whole(trend == STABLE) * either_way, trend)

    def reward(factory: Factory, action: jax.Array) -> jax.Array:
        *input_prices, product_price = (
            real(base) * lookup(price_factors, level)
            for base, level in zip(prices, factory.levels, strict=True)
        )
        cash = lookup([*(-price for price in input_prices), product_price, 0, 0], action)
        return cash - real(shortage_factor) * product_price * real((~factory.stock).count())

    def step(
        key: chex.PRNGKey, state: Packed[Factory], action: jax.Array
    ) -> tuple[Packed[Factory], jax.Array, bool]:
        factory, noise = state.unpack(), Noise(key)
        markets = list(enumerate(zip(factory.levels, factory.trends, strict=True)))
        after = Factory(
            stock=only_if(action != produce, factory.stock.set(action)),
            product=(action == produce) | (factory.product & (action != sell)),
            levels=tuple(next_level(noise, good, *market) for good, market in markets),
            trends=tuple(next_trend(noise, good, trend) for good, (_, trend) in markets),
        )
        return packing.pack(after), reward(factory, action), False

    def legal_actions(state: Packed[Factory]) -> jax.Array:
        factory, always = state.unpack(), jnp.asarray(True)
        return jnp.stack([*[always] * inputs, factory.product, factory.stock.all(), always])

    def make_state(
        stock: Sequence[int] = (),
        product: bool = False,
        levels: int | Sequence[int] = top_level // 2,
        trends: str | Sequence[str] = first_trends,
    ) -> Packed[Factory]:
        level = functools.partial(_instance.index, size=top_level + 1)
        factory = Factory(
            _instance.bit_set("stock", stock, inputs),
            checks.flag("product", product),
            tuple(_instance.each("levels", levels, level, goods)),
            tuple(_instance.choices("trends", trends, TRENDS, goods)),
        )
        return packing.pack(factory)

    def show_state(state: Packed[Factory]) -> str:
        stock, product, levels, trends = state.unpack()
        names = [*(f"input {good}" for good in range(inputs)), "product"]
        return "\n".join(
            f"{name}: {'in stock' if held else 'none'}, "
            f"price {base * price_factors[int(level)]:.4g} (level {level}, {TRENDS[int(trend)]})"
            for name, held, base, level, trend in zip(
                names, [*stock, product], prices, levels, trends, strict=True
            )
        )

    return Domain(
        name="manufacturer",
        num_actions=inputs + 3,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        legal_actions=legal_actions,
        action_names=[*(f"buy {good}" for good in range(inputs)), "sell", "produce", "idle"],
        make_state=make_state,
        show_state=show_state,
    )


def _for_goods(paper: Sequence[Any], inputs: int) -> list[Any]:
    return [*_instance.repeated(paper[:-1], inputs), paper[-1]]


def _change(draw: jax.Array, rate: Any) -> tuple[jax.Array, jax.Array]:
    """Whether a change happens, and −1 or +1 with equal odds if it does."""
    return draw < real(rate), 1 - 2 * whole(draw < real(rate * 0.5))
