"""`checkify` around a planner.

It cannot see into lanes, and has no public way to be taught. So a model's checks are taken out of
the search, and the model is run beside it on trajectories whose results nothing uses. Without
`checkify` they are dead code, and are never compiled.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import checkify
from jax.extend import core


def _is_check(effect: Any) -> bool:
    return type(effect).__name__ == "ErrorEffect"


def has_checks(traced: core.ClosedJaxpr) -> bool:
    return any(map(_is_check, traced.effects))


def without_checks(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: checkify.checkify(function)(*arguments)[1]


def for_checkify_alone(function: Callable[[], None]) -> None:
    """Call `function`, unless it has side effects other than checks, such as printing."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return  # JAX cannot batch a loop there whose carry starts alike in all lanes
    traced = jax.make_jaxpr(function)()
    if all(map(_is_check, traced.effects)):
        jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
