"""Saving: earn a sure wage, borrow against later steps, or bet on a price."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import Domain, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains._packing import Count, Packed, Packing
from jaxupo_domains._tables import lookup, pick, real

SAVE, BORROW, INVEST, SELL = range(4)
_LIMIT = 10_000  # on prices and terms


@exportable("saving.Account")
class Account(NamedTuple):
    since_loan: Count  # steps, counted up to the loan's term
    since_investment: Count  # steps, counted up to the selling window
    markup: Count  # the price above the lowest


def saving(
    *,
    min_price: int = -4,
    max_price: int = 4,
    loan_term: int = 4,
    selling_window: int = 4,
    save_reward: float = 1.0,
    loan_reward: float = 2.0,
    repayment_cost: float = 3.0,
) -> Domain:
    """Save for a sure gain, borrow against later steps, or invest and sell at a random price.

    There is one loan and one investment at a time. The price is drawn anew on every step:
    `make_state(since_loan=4, since_investment=1, price=3)`.

    Args:
        min_price: The lowest price. Each whole number up to the highest is equally likely.
        max_price: The highest price.
        loan_term: How many steps after borrowing the loan is repaid.
        selling_window: For how many steps an investment can be sold. Then it is lost.
        save_reward: What saving pays.
        loan_reward: What borrowing pays.
        repayment_cost: What the loan costs when it is due.
    """
    min_price = checks.whole_number("min_price", min_price, -_LIMIT, _LIMIT)
    max_price = checks.whole_number("max_price", max_price, min_price, _LIMIT)
    loan_term = checks.whole_number("loan_term", loan_term, 1, _LIMIT)
    selling_window = checks.whole_number("selling_window", selling_window, 1, _LIMIT)
    save_reward = checks.number("save_reward", save_reward)
    loan_reward = checks.number("loan_reward", loan_reward)
    repayment_cost = checks.number("repayment_cost", repayment_cost)
    prices = max_price - min_price + 1
    packing = Packing.up_to(Account(loan_term, selling_window, prices - 1))

    def reset(key: chex.PRNGKey) -> Packed[Account]:
        return packing.pack(Account(loan_term, selling_window, Noise(key).integer(0, prices)))

    def step(
        key: chex.PRNGKey, state: Packed[Account], action: jax.Array
    ) -> tuple[Packed[Account], jax.Array, bool]:
        since_loan, since_investment, markup = state.unpack()
        payout = lookup([save_reward, loan_reward, 0, real(markup + min_price)], action)
        repayment = pick(since_loan == loan_term - 1, repayment_cost, 0)
        held = jnp.where(action == SELL, selling_window, since_investment + 1)
        account = Account(
            since_loan=jnp.where(action == BORROW, 0, jnp.minimum(since_loan + 1, loan_term)),
            since_investment=jnp.where(action == INVEST, 0, jnp.minimum(held, selling_window)),
            markup=Noise(key).integer(0, prices),
        )
        return packing.pack(account), payout - repayment, False

    def legal_actions(state: Packed[Account]) -> jax.Array:
        since_loan, since_investment, _ = state.unpack()
        invested = since_investment < selling_window
        return jnp.stack([jnp.asarray(True), since_loan == loan_term, ~invested, invested])

    def make_state(
        since_loan: int = loan_term,
        since_investment: int = selling_window,
        price: int = (min_price + max_price) // 2,
    ) -> Packed[Account]:
        account = Account(
            min(checks.whole_number("since_loan", since_loan), loan_term),
            min(checks.whole_number("since_investment", since_investment), selling_window),
            checks.whole_number("price", price, min_price, max_price) - min_price,
        )
        return packing.pack(account)

    def show_state(state: Packed[Account]) -> str:
        since_loan, since_investment, markup = map(int, state.unpack())
        return (
            f"price: {markup + min_price}\n"
            f"steps until the loan is repaid: {loan_term - since_loan or 'no loan'}\n"
            f"steps left to sell: {selling_window - since_investment or 'no investment'}"
        )

    return Domain(
        name="saving",
        num_actions=4,
        horizon=50,
        reset=reset,
        step=step,
        legal_actions=legal_actions,
        action_names=["save", "borrow", "invest", "sell"],
        make_state=make_state,
        show_state=show_state,
    )
