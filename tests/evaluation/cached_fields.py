"""Values for each field of what a program is compiled from."""

import jax.numpy as jnp
import numpy as np

import jaxupo
from jaxupo.problem.constraints import Constraints, Projecting
from jaxupo.simulation.guides import Guides

# For each field, a value that depends on n, which is 1 or 2.
CHANGES = {
    jaxupo.Domain: {
        "num_actions": lambda n: n,
        "horizon": lambda n: n,
        "reset": lambda n: lambda key: jnp.int32(n),
        "step": lambda n: lambda key, state, action: (state + n, 0.0, False),
        "legal_actions": lambda n: lambda state: jnp.arange(2) < n,
        "discount": lambda n: 1 / n,
        "lookahead": lambda n: n,
        "state_identity": lambda n: lambda state: state // n,
        "prior": lambda n: lambda state, params: n * jnp.arange(2.0),
        "leaf_value": lambda n: lambda state, steps_left, params: n * steps_left,
        "action_space": lambda n: {"ab"[n - 1]: jaxupo.Box(0, 1)},
        "is_legal": lambda n: lambda state, action: action < n,
        "player": lambda n: lambda state: state // n % 2,
        "observe": lambda n: lambda key, state, action: state // n,
        "log_likelihood": lambda n: lambda seen, state, action: -1.0 * n * (seen != state // 3),
        "first_observation": lambda n: lambda key, state: state // n,
        "particles": lambda n: 64 * n,
    },
    Guides: {
        "rollout_policy": lambda n: lambda key, state, params: state % n,
        "leaf_value": lambda n: lambda state, steps_left, params: n * steps_left,
        "prior": lambda n: lambda state, params: n * jnp.arange(2.0),
        "guide": lambda n: lambda key, state, steps_left, params: steps_left % n,
    },
    Constraints: {
        "test": lambda n: lambda state, action: action < n,
        "complete": lambda n: lambda state, vector: (vector[0] / n, True),
        "allowed": lambda n: lambda state: state[None] < n,
    },
    Projecting: {
        "test": lambda n: lambda state, action: action < n,
        "nearest": lambda n: lambda state, action: action / n,
    },
    jaxupo.Box: {
        "low": lambda n: lambda state: state / n,
        "high": lambda n: n,
        "shape": lambda n: (n,),
        "dtype": lambda n: (np.int32, np.float32)[n - 1],
        "default": lambda n: n,
    },
    jaxupo.Discrete: {"n": lambda n: n, "start": lambda n: n},
    jaxupo.MultiBinary: {
        "n": lambda n: n,
        "mask": lambda n: lambda state: jnp.arange(2) < n,
        "dtype": lambda n: (np.int8, bool)[n - 1],
        "default": lambda n: n - 1,
    },
    jaxupo.MultiDiscrete: {
        "nvec": lambda n: [1 + n],
        "dtype": lambda n: (np.int8, np.int32)[n - 1],
        "start": lambda n: n,
        "mask": lambda n: np.array([[True, True, n == 1]]),
        "default": lambda n: n,
    },
}
FOR_PEOPLE = {
    "name": "other",
    "action_names": ["stay", "go"],
    "make_state": int,
    "show_state": str,
    "show_action": str,
    "nan_advice": "Look.",
}
