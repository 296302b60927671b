"""The settings of JAX that change results, so that another process can take them on."""

import contextlib
import json
from collections.abc import Iterator

import jax

from jaxupo.errors import JaxupoError

# With the context manager that sets each for one thread, where JAX has one.
_SETTINGS = {
    "jax_enable_x64": "enable_x64",
    "jax_default_matmul_precision": "default_matmul_precision",
    "jax_default_prng_impl": "default_prng_impl",
    "jax_threefry_partitionable": "threefry_partitionable",
    "jax_random_seed_offset": "",
    "jax_high_dynamic_range_gumbel": "",
}


def current_settings() -> str:
    """As JSON text."""
    return json.dumps({name: getattr(jax.config, name, None) for name in _SETTINGS})


@contextlib.contextmanager
def using_settings(text: str) -> Iterator[None]:
    """Take on what `current_settings` gave elsewhere."""
    with contextlib.ExitStack() as stack:
        for name, value in json.loads(text).items():
            if (own := getattr(jax.config, name, None)) == value:
                continue
            if not hasattr(jax, _SETTINGS[name]):
                raise JaxupoError(
                    f"The sweep has {name} = {value} and a worker has {own}, which would change "
                    f"results. Set the environment variable {name.upper()} alike on both."
                )
            stack.enter_context(getattr(jax, _SETTINGS[name])(value))
        yield
