"""Instance 1 of every MDP of IPPC 2011, 2014 and 2018: does it plan, and is it simulated right?

    python -m scripts.rddl_survey results/rddl-survey

Each problem's result is kept in the folder, so an interrupted survey goes on where it stopped.
"""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from ply.yacc import NullLogger
from pyRDDLGym.core.compiler.model import RDDLLiftedModel
from pyRDDLGym.core.parser.parser import RDDLParser
from pyRDDLGym.core.parser.reader import RDDLReader
from pyRDDLGym.core.simulator import RDDLSimulator

import jaxupo
from jaxupo.adapters.rddl import sources

COMPETITIONS = ("ippc2011", "ippc2014", "ippc2018")
HEADER = ("Problem", "Actions", "Random, pyRDDLGym", "Random, jaxupo", "z", "Planned")
_PARSER = RDDLParser()
_PARSER.build(debug=False, write_tables=False, errorlog=NullLogger())


def read_model(files: Sequence[Path]) -> Any:
    """The model from pyRDDLGym's own reader, with state-action constraints as preconditions."""
    tree = _PARSER.parse(RDDLReader(*files).rddltxt)
    tree.domain.preconds += tree.domain.constraints
    return RDDLLiftedModel(tree)


class Reference:
    """pyRDDLGym's NumPy simulator, driven by jaxupo's names for joint boolean actions."""

    def __init__(self, files: Sequence[Path], seed: int = 0) -> None:
        self.model = read_model(files)
        self.rng = np.random.default_rng(seed)
        self.simulator = RDDLSimulator(self.model, rng=self.rng, keep_tensors=True)
        self.simulator.reset()

    @classmethod
    def of(cls, problem: str) -> "Reference":
        return cls(sources.find(problem, 1))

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

    def step(self, action: str) -> tuple[float, bool]:
        _, reward, done = self.simulator.step(self._fluents(action))
        return reward, done or not self.simulator.check_state_invariants(silent=True)

    def random_returns(self, actions: Sequence[str], episodes: int) -> np.ndarray:
        """float[episodes], for a policy that is uniform over the actions that pyRDDLGym allows."""
        returns = np.zeros(episodes)
        for episode in range(episodes):
            self.simulator.reset()
            for time in range(self.model.horizon):
                reward, done = self.step(next(filter(self.allows, self.rng.permutation(actions))))
                returns[episode] += self.model.discount**time * reward
                if done:
                    break
        return returns

    def _fluents(self, action: str) -> dict[str, Any]:
        parts = [re.findall(r"[\w-]+", part) for part in action.split(" + ") if part != "noop"]
        chosen = {self.model.ground_var(name, objects): True for name, *objects in parts}
        return self.simulator.prepare_actions_for_sim(chosen)


def survey(problem: str, iterations: int, episodes: int) -> dict[str, Any]:
    try:
        domain = jaxupo.make(f"rddl:{problem}", instance=1)
    except jaxupo.JaxupoError as error:
        return {"refused": str(error)}
    assert domain.action_names is not None
    planned = jaxupo.evaluate(domain, episodes=episodes, seed=0, iterations=iterations)
    random = jaxupo.evaluate(domain, episodes=1000, seed=0, agent="random")
    return {
        "actions": domain.num_actions,
        "reference": Reference.of(problem).random_returns(domain.action_names, 50).tolist(),
        "random": np.asarray(random.returns).tolist(),
        "planned": np.asarray(planned.returns).tolist(),
        "seconds_a_decision": planned.run_seconds / planned.decisions,
    }


def standard_error(returns: Sequence[float]) -> float:
    return float(np.std(returns, ddof=1) / np.sqrt(len(returns)))


def mean_text(returns: Sequence[float]) -> str:
    return f"{np.mean(returns):,.1f} ± {standard_error(returns):,.1f}".replace("-", "−")


def table_row(problem: str, result: dict[str, Any]) -> str:
    if "refused" in result:
        return f"| {problem} | refused: {result['refused']} | | | | |"
    theirs, ours = result["reference"], result["random"]
    gap = np.mean(ours) - np.mean(theirs)
    error = np.hypot(standard_error(ours), standard_error(theirs))
    z = f"{gap / error if gap else 0:z.1f}".replace("-", "−")
    cells = result["actions"], mean_text(theirs), mean_text(ours), z, mean_text(result["planned"])
    return f"| {problem} | {' | '.join(map(str, cells))} |"


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--iterations", default=100, show_default=True)
@click.option("--episodes", default=8, show_default=True, help="Episodes with the planner.")
@click.option("--only", default="", help="Only problems whose name holds this text.")
def main(folder: Path, iterations: int, episodes: int, only: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    click.echo(f"| {' | '.join(HEADER)} |\n|---|{'--:|' * (len(HEADER) - 1)}")
    for problem in sources.repository():
        if problem.endswith(COMPETITIONS) and "POMDP" not in problem and only in problem:
            path = folder / f"{problem}-{iterations}-{episodes}.json"
            if not path.exists():
                path.write_text(json.dumps(survey(problem, iterations, episodes)))
            click.echo(table_row(problem, json.loads(path.read_text())))


if __name__ == "__main__":
    main()
