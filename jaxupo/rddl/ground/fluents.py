"""Ground fluents: their values, their ranges and their names as RDDL writes them."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxupo.errors import JaxupoError, unknown_name
from jaxupo.rddl.ground import values


def kind(model: Any, name: str) -> str:
    """The fluent's type: "bool", "real", or "int" for integers and objects alike."""
    declared = model.variable_ranges[name]
    return declared if declared in ("bool", "real") else "int"


def shape(model: Any, name: str) -> tuple[int, ...]:
    return model.object_counts(model.variable_params[name])


def value_range(model: Any, name: str) -> tuple[float, float]:
    """The least and greatest value that the fluent's type allows."""
    declared = model.variable_ranges[name]
    if declared in model.type_to_objects:
        return 0, len(model.type_to_objects[declared]) - 1
    return (0, 1) if declared == "bool" else (-math.inf, math.inf)


def as_array(model: Any, name: str, value: Any) -> Any:
    """`value` in the dtype that a step gives this fluent."""
    return jnp.asarray(value, values.dtype(kind(model, name)))


def state_values(model: Any, state: dict[str, Any]) -> dict[str, values.Value]:
    return {
        name: values.Value(as_array(model, name, state[name]).ravel())
        for name in model.state_fluents
    }


def ground_name(model: Any, name: str, index: int) -> str:
    """Such as `road(a, b)`, for an index into the fluent's flattened array."""
    places = zip(
        model.variable_params[name], np.unravel_index(index, shape(model, name)), strict=True
    )
    objects = [model.type_to_objects[each][place] for each, place in places]
    return f"{name}({', '.join(objects)})" if objects else name


def assignment(model: Any, name: str, index: int, value: Any) -> str:
    """Such as `open(a)`, `~open(a)`, `level(a)=3` or `light=@red`."""
    declared, text = model.variable_ranges[name], ground_name(model, name, index)
    if declared == "bool":
        return text if value else f"~{text}"
    if declared in model.type_to_objects:
        return f"{text}=@{model.type_to_objects[declared][int(value)]}"
    return f"{text}={value:g}" if declared == "real" else f"{text}={value}"


def show_state(model: Any, state: dict[str, Any]) -> str:
    """Every ground state fluent but the false ones."""
    texts = [
        assignment(model, name, index, value)
        for name in model.state_fluents
        for index, value in enumerate(np.ravel(state[name]))
        if value or model.variable_ranges[name] != "bool"
    ]
    return " ".join(texts) or "all false"


def make_state(model: Any, initial: dict[str, np.ndarray], /, **given: Any) -> dict[str, Any]:
    """The initial state with the named fluents replaced. `_` may stand for `-` in a name."""
    state = {name: initial[name] for name in model.state_fluents}
    spellings = {name.replace("-", "_"): name for name in state} | {name: name for name in state}
    for spelling, value in given.items():
        if spelling not in spellings:
            raise unknown_name("state fluent", spelling, state)
        state[spellings[spelling]] = _checked(model, spellings[spelling], value)
    for name, value in state.items():
        if kind(model, name) == "int":
            _check_fits(name, value, values.dtype("int"))
    return {name: as_array(model, name, value) for name, value in state.items()}


def _check_fits(name: str, value: np.ndarray, dtype: np.dtype) -> None:
    if np.any((value < np.iinfo(dtype).min) | (value > np.iinfo(dtype).max)):
        raise JaxupoError(
            f"{name} has a value outside the range of {dtype}. Set JAX_ENABLE_X64=1 for 64-bit "
            "integers, or declare the fluent real."
        )


def _checked(model: Any, name: str, value: Any) -> np.ndarray:
    declared, wanted = model.variable_ranges[name], shape(model, name)
    low, high = value_range(model, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "U":
            objects = model.type_to_objects.get(declared, [])
            array = np.vectorize(lambda text: objects.index(text.removeprefix("@")))(array)
        real = array.astype(float)
        fits = np.isfinite(real) & (low <= real) & (real <= high)
        if real.shape == wanted and np.all(fits & ((real == real.round()) | (declared == "real"))):
            return array if array.dtype.kind == "i" else real
    except (TypeError, ValueError):
        pass
    raise JaxupoError(
        f"{name} must have shape {wanted} and values of type {declared}, not {value!r}."
    )
