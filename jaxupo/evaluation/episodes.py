"""`jaxupo.evaluate`"""

import dataclasses
from typing import Any, Unpack

from jaxupo.choosing import settings_for
from jaxupo.evaluation.evaluator import MAX_EPISODES, Evaluator
from jaxupo.evaluation.outcome import Evaluation
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.options import DEFAULT_EPISODES, Options
from jaxupo.problem import checks
from jaxupo.problem.domain import Domain, LeafValue, Prior, RolloutPolicy
from jaxupo.simulation.guides import Guides


def evaluate(
    domain: Domain,
    *,
    episodes: int = DEFAULT_EPISODES,
    seed: int = 0,
    chunk_size: int | None = None,
    progress: bool | None = None,
    cache: bool = False,
    rollout_policy: RolloutPolicy | None = None,
    leaf_value: LeafValue | None = None,
    params: Any = None,
    prior: Prior | None = None,
    **options: Unpack[Options],
) -> Evaluation:
    """Play whole episodes, planning at every step. Nothing is kept from one to another.

    An episode's return depends on the seed and its number alone: not on how many episodes there
    are, on the chunk size or on the devices, unless the budget is `seconds`. A large model may
    round differently in small chunks. The planner's randomness is independent of the episode's.

    A NaN or infinite reward, real or simulated, raises an error. So does a state of an
    `action_space` in which no legal action is found.

    Args:
        domain: The problem.
        episodes: How many to play.
        seed: Seeds the episodes and the planner. Agents with one seed meet the same scenarios.
        chunk_size: Episodes searched at once on each device. By default it suits the hardware.
        progress: Whether to show a progress bar. By default, if standard error is a terminal.
        cache: Whether to keep the compiled program on disk, and use one that is there.
        rollout_policy, leaf_value, prior, params, **options: As for `jaxupo.planner`.
    """
    from tqdm import tqdm

    episodes = checks.whole_number("episodes", episodes, 1, MAX_EPISODES)
    own_guides = Guides(rollout_policy, leaf_value, prior)
    settings = settings_for(domain, options, own_guides)
    guides, params = own_guides.on(domain).taking_arrays(params)
    actor = PlanningActor(domain, settings, guides)
    evaluator = Evaluator(domain, episodes, chunk_size=chunk_size, cache=cache, any_size=True)
    with tqdm(
        total=episodes,
        desc=domain.name,
        disable=None if progress is None else not progress,
        leave=False,
        bar_format="{l_bar}{bar}| {n:.0f}/{total} episodes [{elapsed}<{remaining}]",
    ) as bar:
        evaluator.compile(actor, params)
        bar.reset()
        result = evaluator.play(actor, range(episodes), seed, params, bar.update)
    return dataclasses.replace(result, agent=actor.name)
