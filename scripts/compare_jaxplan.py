"""jaxupo beside JaxPlan, both planning afresh at each step of pyRDDLGym's simulator.

    python -m scripts.compare_jaxplan [PROBLEM ...]

A decision's time is the median over all decisions, which leaves compilation out.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any

import click
import jax
import numpy as np
from pyRDDLGym_jax.core.planner import (
    JaxBackpropPlanner,
    JaxOnlineController,
    JaxStraightLinePlan,
)

import jaxupo
from jaxupo.adapters.rddl import fluents, sources
from scripts.rddl_survey import Reference, mean_text, read_model

PROBLEMS = (
    "SysAdmin_MDP_ippc2011",
    "GameOfLife_MDP_ippc2011",
    "Elevators_MDP_ippc2011",
    "Tamarisk_MDP_ippc2014",
    "Wildfire_MDP_ippc2014",
)
LOOKAHEAD = 5  # JaxPlan's shipped setting for replanning
Agent = Callable[[dict[str, Any], int], str]  # (state, time step) -> the joint action's name


def jaxupo_agent(problem: str, iterations: int) -> Agent:
    domain = jaxupo.make(f"rddl:{problem}", instance=1)
    plan = jax.jit(jaxupo.planner(domain, iterations=iterations, lookahead=LOOKAHEAD))
    seeds = itertools.count()

    def act(state: dict[str, Any], step: int) -> str:
        assert domain.make_state is not None
        key = jax.random.key(next(seeds))
        return domain.action_name(
            plan(key, domain.make_state(**state), domain.horizon - step).action
        )

    return act


def jaxplan_agent(problem: str, epochs: int) -> Agent:
    """The settings that pyRDDLGym-jax ships for replanning on Wildfire, with fewer epochs."""
    model = read_model(sources.find(problem, 1))
    planner = JaxBackpropPlanner(
        model,
        plan=JaxStraightLinePlan(),
        rollout_horizon=LOOKAHEAD,
        optimizer_kwargs={"learning_rate": 0.1},
        pgpe=None,
        compiler_kwargs={
            "sigmoid_weight": 100,
            "bernoulli_sigmoid_weight": 100,
            "print_warnings": False,
        },
    )
    controller = JaxOnlineController(
        planner,
        key=jax.random.PRNGKey(42),
        epochs=epochs,
        policy_hyperparams=dict.fromkeys(model.action_fluents, 10.0),
        print_summary=False,
        print_progress=False,
    )

    def act(state: dict[str, Any], step: int) -> str:
        if step == 0:
            controller.reset()
        chosen = [
            fluents.ground_name(model, name, int(index))
            for name, values in controller.sample_action(state).items()
            for index in np.flatnonzero(values)
        ]
        return " + ".join(chosen) or "noop"

    return act


def play(problem: str, agent: Agent, episodes: int, steps: int | None) -> str:
    """The table's cell: mean return ± its standard error, and the time of a decision."""
    returns, seconds = [0.0] * episodes, []
    for episode in range(episodes):
        world = Reference(sources.find(problem, 1), seed=episode)
        for step in range(world.model.horizon)[:steps]:
            start = time.perf_counter()
            action = agent(world.state(), step)
            seconds.append(time.perf_counter() - start)
            if not world.allows(action):
                raise click.ClickException(f"{action} is illegal in {problem}.")
            reward, done = world.step(action)
            returns[episode] += world.model.discount**step * reward
            if done:
                break
    score = mean_text(returns) if episodes > 1 else f"{returns[0]:,.1f}"
    return f"{score} | {1000 * np.median(seconds):.1f}"


@click.command(help=__doc__)
@click.argument("problems", nargs=-1)
@click.option("--episodes", default=4, show_default=True)
@click.option("--steps", type=int, help="Stop each episode early, when only the times matter.")
@click.option("--iterations", default=1000, show_default=True, help="jaxupo's, each decision.")
@click.option("--epochs", default=30, show_default=True, help="JaxPlan's, each decision.")
def main(
    problems: tuple[str, ...], episodes: int, steps: int | None, iterations: int, epochs: int
) -> None:
    click.echo(f"| Problem | jaxupo | ms | JaxPlan | ms |\n|---|{'--:|' * 4}")
    for problem in problems or PROBLEMS:
        agents = jaxupo_agent(problem, iterations), jaxplan_agent(problem, epochs)
        click.echo(
            f"| {problem} | {' | '.join(play(problem, a, episodes, steps) for a in agents)} |"
        )


if __name__ == "__main__":
    main()
