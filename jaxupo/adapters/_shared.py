"""What the adapters have in common."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxupo.errors import JaxupoError
from jaxupo.problem.domain import State

Reset = Callable[[chex.PRNGKey], State]
Step = Callable[[chex.PRNGKey, State, jax.Array], tuple[State, Any, Any]]

LOOKAHEAD = 20  # for environments, whose episodes are far longer than a useful random rollout
OPEN_HORIZON = 10_000  # for games that have no time limit and end by themselves


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default promotion rules, which other libraries' code relies on."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def settled(reset: Reset, step: Step) -> tuple[Reset, Step]:
    """`reset` and `step` with the same dtypes in every state, as a compiled loop needs.

    Environments often start a field as a Python number or an integer that `step` then widens.
    """
    reset, step = jax.jit(usual_promotion()(reset)), jax.jit(usual_promotion()(step))
    like = jax.eval_shape(
        lambda key: step(key, reset(key), jnp.int32(0))[0], jax.random.key(0, impl="threefry2x32")
    )

    def cast(state: State) -> State:
        return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), state, like)

    def settled_step(key: chex.PRNGKey, state: State, action: jax.Array) -> tuple[State, Any, Any]:
        state, reward, done = step(key, cast(state), action)
        return (
            cast(state),
            jnp.asarray(reward, float).reshape(()),
            jnp.asarray(done, bool).reshape(()),
        )

    return lambda key: cast(reset(key)), settled_step


def packed(state: State) -> list[jax.Array]:
    """The state's leaves with all its booleans in uint32 words, which are fewer to hash."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(state)]
    flags = [leaf.ravel() for leaf in leaves if leaf.dtype == bool]
    others = [leaf for leaf in leaves if leaf.dtype != bool]
    if not flags:
        return others
    bits = jnp.concatenate(flags).astype(jnp.uint32)
    width = min(bits.size, 32)
    rows = jnp.pad(bits, (0, -bits.size % width)).reshape(-1, width)
    return [*others, (rows << jnp.arange(width, dtype=jnp.uint32)[None]).sum(1, jnp.uint32)]


def hidden_state_error(name: str, secret: str, wrapper: str) -> JaxupoError:
    return JaxupoError(
        f"{name} is partially observable: its state holds {secret}, which the planner would see. "
        f"Choose a fully observable environment, or use jaxupo.{wrapper} if you want that."
    )


@contextlib.contextmanager
def building(name: str) -> Iterator[None]:
    """Report a failure of the named environment's own code as bad input."""
    try:
        yield
    except JaxupoError:
        raise
    except Exception as error:  # a wrong parameter can make another library fail in any way
        raise JaxupoError(
            f"Cannot build {name} ({type(error).__name__}: {error}). "
            "Check its parameters against its own documentation."
        ) from error
