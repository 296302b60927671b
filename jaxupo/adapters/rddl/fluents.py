"""Ground fluents: their values, their ranges and their names as RDDL writes them."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxupo.errors import JaxupoError, unknown_name


def value_range(model: Any, name: str) -> tuple[float, float]:
    """The least and greatest value that the fluent's type allows."""
    kind = model.variable_ranges[name]
    if kind in model.type_to_objects:
        return 0, len(model.type_to_objects[kind]) - 1
    return (0, 1) if kind == "bool" else (-math.inf, math.inf)


def as_array(compiler: Any, name: str, value: Any) -> Any:
    """`value` in the dtype that the compiled functions give this fluent."""
    kind = compiler.rddl.variable_ranges[name]
    return jnp.asarray(value, {"bool": bool, "real": compiler.REAL}.get(kind, compiler.INT))


def ground_names(model: Any, name: str) -> list[str]:
    """Such as `road(a, b)`, in the order of the fluent's flattened array."""
    groundings = model.ground_types(model.variable_params[name])
    return [f"{name}({', '.join(objects)})" if objects else name for objects in groundings]


def assignment(model: Any, name: str, ground_name: str, value: Any) -> str:
    """Such as `open(a)`, `~open(a)`, `level(a)=3` or `light=@red`."""
    kind = model.variable_ranges[name]
    if kind == "bool":
        return ground_name if value else f"~{ground_name}"
    if kind in model.type_to_objects:
        return f"{ground_name}=@{model.type_to_objects[kind][int(value)]}"
    return f"{ground_name}={value:g}" if kind == "real" else f"{ground_name}={value}"


def show_state(model: Any, state: dict[str, Any]) -> str:
    """Every ground state fluent but the false ones."""
    texts = [
        assignment(model, name, ground_name, value)
        for name in model.state_fluents
        for ground_name, value in zip(ground_names(model, name), np.ravel(state[name]), strict=True)
        if value or model.variable_ranges[name] != "bool"
    ]
    return " ".join(texts) or "all false"


def make_state(compiler: Any, /, **values: Any) -> dict[str, Any]:
    """The initial state with the named fluents replaced. `_` may stand for `-` in a name."""
    model = compiler.rddl
    state = {name: compiler.init_values[name] for name in model.state_fluents}
    spellings = {name.replace("-", "_"): name for name in state} | {name: name for name in state}
    for spelling, value in values.items():
        if spelling not in spellings:
            raise unknown_name("state fluent", spelling, state)
        name = spellings[spelling]
        state[name] = _checked(model, name, value, np.shape(state[name]))
    return {name: as_array(compiler, name, value) for name, value in state.items()}


def _checked(model: Any, name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    kind = model.variable_ranges[name]
    low, high = value_range(model, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "U":
            objects = model.type_to_objects.get(kind, [])
            array = np.vectorize(lambda text: objects.index(text.removeprefix("@")))(array)
        array = array.astype(float)
        fits = np.isfinite(array) & (low <= array) & (array <= high)
        if array.shape == shape and np.all(fits & ((array == array.round()) | (kind == "real"))):
            return array
    except (TypeError, ValueError):
        pass
    raise JaxupoError(f"{name} must have shape {shape} and values of type {kind}, not {value!r}.")
