"""A planner as an agent of pyRDDLGym."""

import copy
import itertools
from typing import Any

import jax
import numpy as np

from jaxupo.adapters.rddl import dynamics, fluents
from jaxupo.adapters.rddl.actions import joint_actions
from jaxupo.adapters.rddl.problem import ground_problem, quiet
from jaxupo.errors import JaxupoError, import_extra, non_finite_reward
from jaxupo.planning import planner


def rddl_agent(env: Any, *, seed: int = 0, params: Any = None, **options: Any) -> Any:
    """A pyRDDLGym agent that plans in `env`'s problem: `rddl_agent(env).evaluate(env)`.

    It counts the steps that are left, so call its `reset` before each episode, as `evaluate` does.

    Args:
        env: An `RDDLEnv`, vectorized or not.
        params, **options: As for `jaxupo.planner`.
    """
    base = import_extra("pyRDDLGym.core.policy", "rddl").BaseAgent
    if not isinstance(getattr(env, "unwrapped", None), import_extra("pyRDDLGym", "rddl").RDDLEnv):
        raise JaxupoError(f"rddl_agent needs an environment from pyRDDLGym.make, not {env!r}.")
    return type("JaxupoAgent", (_Agent, base), {})(env.unwrapped, seed, params, options)


class _Agent:
    def __init__(self, env: Any, seed: int, params: Any, options: dict[str, Any]) -> None:
        with quiet():  # on a copy, since checking a model writes into its expressions
            problem = ground_problem(copy.deepcopy(env.model.ast))
        self.use_tensor_obs = env.vectorized
        self._env, self._model, self._actions = env, problem.model, joint_actions(problem)
        self._domain = dynamics.as_domain(problem, self._actions, env.model.domain_name)
        plan = planner(self._domain, **options)

        def decide(key: Any, call: Any, state: Any, steps_left: Any, memory: Any) -> Any:
            return plan(jax.random.fold_in(key, call), state, steps_left, params, memory)

        self._key, self._calls = jax.random.key(seed), itertools.count()
        self._empty = plan.empty_memory(self._domain.reset(self._key), params)
        self._plan = jax.jit(decide)
        self.reset()

    def reset(self) -> None:
        self._steps_left, self._memory = self._env.horizon, self._empty

    def sample_action(self, state: dict[str, Any]) -> dict[str, Any]:
        inputs = self._state(state), np.int32(self._steps_left), self._memory
        decision = self._plan(self._key, np.uint32(next(self._calls)), *inputs)
        if not decision.finite:
            raise non_finite_reward("the search", self._domain.nan_advice)
        self._steps_left, self._memory = self._steps_left - 1, decision.memory
        return self._assignments(self._actions.rows[int(decision.action)])

    def _state(self, observation: dict[str, Any]) -> Any:
        def array(name: str) -> np.ndarray:
            names = [name] if self.use_tensor_obs else self._model.variable_groundings[name]
            return np.reshape(
                [observation[each] for each in names], fluents.shape(self._model, name)
            )

        assert self._domain.make_state is not None
        return self._domain.make_state(**{name: array(name) for name in self._model.state_fluents})

    def _assignments(self, row: np.ndarray) -> dict[str, Any]:
        """The ground fluents that differ from their defaults, which either kind of `env` takes."""
        columns, chosen = self._actions.columns, {}
        for at in np.flatnonzero(row != columns.default):
            name = columns.owners[at]
            ground = self._model.variable_groundings[name][columns.indices[at]]
            chosen[ground] = (bool if fluents.kind(self._model, name) == "bool" else int)(row[at])
        return chosen
