"""Every problem of rddlrepository that loads: does random play agree with pyRDDLGym's simulator?

    python -m scripts.rddl_survey results/rddl-survey

Where actions are not listed, both play one fixed sequence of vectors, which `legal_vector` makes
legal in each state. The simulator checks every such action.

Each problem's result is kept in the folder, so an interrupted survey goes on where it stopped.
"""

import dataclasses
import functools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from ply.yacc import NullLogger
from pyRDDLGym.core.compiler.model import RDDLLiftedModel
from pyRDDLGym.core.debug.exception import RDDLValueOutOfRangeError
from pyRDDLGym.core.parser.parser import RDDLParser
from pyRDDLGym.core.parser.reader import RDDLReader
from pyRDDLGym.core.simulator import RDDLSimulator

import jaxupo
from jaxupo.actions import vectors
from jaxupo.actions.box import legal_vector
from jaxupo.problem.hashing import Stream
from jaxupo.rddl.parsing import sources

HEADER = ("Problem", "Actions", "pyRDDLGym", "jaxupo", "z")
_LONGEST = 100  # steps that are played, since the simulator is slow
_PARSER = RDDLParser()
_PARSER.build(debug=False, write_tables=False, errorlog=NullLogger())


def read_model(files: Sequence[Path]) -> Any:
    """The model from pyRDDLGym's own reader, with state-action constraints as preconditions."""
    tree = _PARSER.parse(RDDLReader(*files).rddltxt)
    tree.domain.preconds += tree.domain.constraints
    return RDDLLiftedModel(tree)


class Reference:
    """pyRDDLGym's NumPy simulator, driven by jaxupo's names for joint actions."""

    def __init__(self, files: Sequence[Path], seed: int = 0) -> None:
        self.model = read_model(files)
        self.rng = np.random.default_rng(seed)
        self.simulator = RDDLSimulator(self.model, rng=self.rng, keep_tensors=True)
        self.simulator.reset()

    @classmethod
    def of(cls, problem: str) -> "Reference":
        return cls(sources.find(problem, None))

    def state(self) -> dict[str, Any]:
        return {name: self.simulator.subs[name] for name in self.model.state_fluents}

    def set_state(self, state: dict[str, Any]) -> None:
        self.simulator.subs.update({name: np.asarray(value) for name, value in state.items()})

    def ground_actions(self) -> list[str]:
        parsed = map(self.model.parse_grounded, self.simulator.grounded_noop_actions)
        return [f"{name}({', '.join(objects)})" if objects else name for name, objects in parsed]

    def allows(self, action: str) -> bool:
        if action != "noop" and action.count(" + ") >= self.model.max_allowed_actions:
            return False
        return self.simulator.check_action_preconditions(self._fluents(action), silent=True)

    def check(self, action: dict[str, Any]) -> None:
        """Raises the simulator's error if an action of a space is illegal."""
        arrays = self._fluents(action)
        self.simulator.check_default_action_count(arrays)
        self.simulator.check_action_preconditions(arrays)

    def step(self, action: str | dict[str, Any]) -> tuple[float, bool]:
        _, reward, done = self.simulator.step(self._fluents(action))
        return reward, done or not self.simulator.check_state_invariants(silent=True)

    def random_returns(
        self, actions: Sequence[str], episodes: int, steps: int | None = None
    ) -> np.ndarray:
        """float[episodes], for a policy that is uniform over the actions that pyRDDLGym allows."""
        returns = np.zeros(episodes)
        for episode in range(episodes):
            self.simulator.reset()
            for time in range(self.model.horizon)[:steps]:
                shuffled = (actions[at] for at in self.rng.permutation(len(actions)))
                if (action := next(filter(self.allows, shuffled), None)) is None:
                    break
                reward, done = self.step(action)
                returns[episode] += self.model.discount**time * reward
                if done:
                    break
        return returns

    def _fluents(self, action: str | dict[str, Any]) -> dict[str, Any]:
        if not isinstance(action, str):
            defaults = self.simulator.noop_actions
            return {
                name: np.asarray(action[name], np.asarray(defaults[name]).dtype) for name in action
            }
        chosen: dict[str, Any] = {}
        for part in () if action == "noop" else action.split(" + "):
            fluent, _, text = part.partition("=")
            name, *objects = re.findall(r"[\w-]+", fluent)
            value = text[1:] if text.startswith("@") else int(text) if text else part[0] != "~"
            chosen[self.model.ground_var(name, objects)] = self.model.object_to_index.get(
                value, value
            )
        return self.simulator.prepare_actions_for_sim(chosen)


def fixed_sequence(domain: jaxupo.Domain) -> np.ndarray:
    """float32[horizon, D], within the first state's bounds. An unbounded range is cut to 10."""
    low, high = vectors.bounds(domain.action_space, domain.reset(jax.random.key(0)))
    low = np.where(np.isinf(low), np.minimum(high, 5) - 10, low)
    high = np.where(np.isinf(high), low + 10, high)
    return np.random.default_rng(0).uniform(low, high, (domain.horizon, len(low))).astype("float32")


def legal_action(domain: jaxupo.Domain, state: Any, x: Any) -> tuple[Any, Any]:
    x, is_legal = legal_vector(domain, state, x, Stream.from_key(jax.random.key(0)))
    return vectors.to_action(domain.action_space, state, x), is_legal


def sequence_return(domain: jaxupo.Domain, sequence: np.ndarray, key: jax.Array) -> jax.Array:
    def advance(carry: Any, inputs: Any) -> Any:
        (state, weight), (key, x) = carry, inputs
        action, is_legal = legal_action(domain, state, x)
        state, reward, done = domain.step(key, state, action)
        weight *= is_legal
        earned = jax.numpy.where(weight > 0, weight * reward, 0)
        return (state, weight * domain.discount * (1 - done)), earned

    inputs = jax.random.split(key, len(sequence)), sequence
    return jax.lax.scan(advance, (domain.reset(key), 1.0), inputs)[1].sum()


def reference_returns(
    domain: jaxupo.Domain, sequence: np.ndarray, reference: Reference, episodes: int
) -> np.ndarray:
    """float[episodes]: `sequence_return` in the simulator."""
    returns, choose = np.zeros(episodes), jax.jit(functools.partial(legal_action, domain))
    for episode in range(episodes):
        reference.simulator.reset()
        for time, x in enumerate(sequence):
            action, is_legal = choose(reference.state(), x)
            if not is_legal:
                break
            reference.check(action)
            reward, done = reference.step(action)
            returns[episode] += domain.discount**time * reward
            if done:
                break
    return returns


def survey_space(domain: jaxupo.Domain, reference: Reference, episodes: int) -> dict[str, Any]:
    sequence, keys = fixed_sequence(domain), jax.random.split(jax.random.key(0), 1000)
    ours = jax.jit(jax.vmap(functools.partial(sequence_return, domain, sequence)))(keys)
    theirs = reference_returns(domain, sequence, reference, episodes)
    size = f"D = {sequence.shape[1]}"
    return {"actions": size, "reference": theirs.tolist(), "random": ours.tolist()}


def survey(problem: str, episodes: int) -> dict[str, Any]:
    try:
        domain = jaxupo.make(f"rddl:{problem}")
    except jaxupo.JaxupoError as error:
        return {"refused": str(error)}
    domain = dataclasses.replace(domain, horizon=min(domain.horizon, _LONGEST))
    if domain.action_names is None:
        return survey_space(domain, Reference.of(problem), episodes)
    try:
        theirs = Reference.of(problem).random_returns(domain.action_names, episodes, _LONGEST)
    except RDDLValueOutOfRangeError as error:  # ComplexSysAdmin reaches a negative probability
        return {"refused": str(error)}
    ours = jaxupo.evaluate(domain, episodes=4000, seed=0, agent="random").returns
    return {"actions": domain.num_actions, "reference": theirs.tolist(), "random": ours.tolist()}


def standard_error(returns: Sequence[float]) -> float:
    return float(np.std(returns, ddof=1) / np.sqrt(len(returns)))


def mean_text(returns: Sequence[float]) -> str:
    return f"{np.mean(returns):,.1f} ± {standard_error(returns):,.1f}".replace("-", "−")


def table_row(problem: str, result: dict[str, Any]) -> str:
    theirs, ours = result["reference"], result["random"]
    gap = np.mean(ours) - np.mean(theirs)
    # Our many episodes give the spread, as the simulator's few may all miss a rare outcome.
    error = np.std(ours) * np.sqrt(1 / len(ours) + 1 / len(theirs)) + 1e-5 * abs(np.mean(ours))
    z = f"{gap / error if gap else 0:z.1f}".replace("-", "−")
    return f"| {problem} | {result['actions']} | {mean_text(theirs)} | {mean_text(ours)} | {z} |"


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--episodes", default=50, show_default=True, help="In the simulator.")
@click.option("--only", default="", help="Only problems whose name holds this text.")
def main(folder: Path, episodes: int, only: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    click.echo(f"| {' | '.join(HEADER)} |\n|---|{'--:|' * (len(HEADER) - 1)}")
    for problem in (name for name in sources.repository() if only in name):
        path = folder / f"{problem}-{episodes}.json"
        if not path.exists():
            path.write_text(json.dumps(survey(problem, episodes)))
        if "refused" not in (result := json.loads(path.read_text())):
            click.echo(table_row(problem, result))


if __name__ == "__main__":
    main()
