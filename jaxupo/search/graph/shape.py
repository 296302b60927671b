"""The sizes of a graph search's arrays."""

import dataclasses
import math

from jaxupo.optimisers import edits
from jaxupo.optimisers.tuning import LARGEST_BATCH
from jaxupo.search.graph import tuning
from jaxupo.simulation.batch import (
    LEAST_BATCHES,
    Lane,
    affordable_batch,
    affordable_steps,
    trajectory_steps,
)
from jaxupo.simulation.task import Request, Shape


@dataclasses.dataclass(frozen=True)
class GraphShape(Shape):
    """The sizes of one graph.

    Attributes:
        probes, walkers: R and K. There are no walkers if the budget has no room for a probe.
        steps: H. With more steps left, the policy for this many is used.
        slots: In each half of the table of nodes.
        leaf_steps: Of the rollout after each outcome.
        pass_iterations: What a probe for each walker counts as, by its simulated steps.
        columns: M, the outcomes in a probe.
        candidates: B, the further actions that a probe tries, or 0 if each action has a column.
        copy_scenarios: In which the root's actions are compared.
    """

    probes: int
    slots: int
    walkers: int
    steps: int
    leaf_steps: int
    pass_iterations: int
    columns: int
    candidates: int
    copy_scenarios: int

    @property
    def has_sequence(self) -> bool:
        return self.batch >= edits.LEAST_BATCH

    @property
    def sequence_steps(self) -> int:
        return min(self.lookahead, tuning.MOST_STEPS)

    def for_one_decision(self) -> "GraphShape":
        """With a ring that a counted budget cannot fill even once, if that is a smaller one."""
        passes = self.iterations // max(self.pass_iterations, 1) + 3  # each part may round up
        return dataclasses.replace(self, probes=min(self.probes, passes * self.walkers or 1))

    def lane_bytes(self, is_accelerated: bool, float_bytes: int = 4) -> int:
        outcomes = max(self.probes * self.columns, 4 * self.batch)
        policy = 2 * 2 * self.steps * self.probes
        numbers = 44 if is_accelerated else 32  # for each outcome, while it is solved
        return numbers * float_bytes * outcomes + policy + super().lane_bytes(is_accelerated)


GraphLane = Lane[GraphShape]


def graph_shape(request: Request) -> GraphShape:
    count, budget, outcomes = request.num_actions, affordable_steps(request), _outcomes(request)
    columns, candidates = _probe_size(count, outcomes)
    is_small = budget < tuning.LEAST_FOR_LEAVES and request.lookahead <= tuning.USUAL_STEPS
    leaf_steps = 1 if is_small else tuning.LEAF_STEPS
    if request.settings.rollout_length is not None:
        leaf_steps = min(leaf_steps, request.settings.rollout_length)
    # The steps of a probe. A candidate takes one, and no rollout.
    probe = min(1 + leaf_steps, request.lookahead) * columns + candidates
    usual = (
        tuning.MOST_WALKERS
        if probe * tuning.MOST_WALKERS <= tuning.MOST_STEPS_A_PASS
        else tuning.MOST_WALKERS // 2
    )
    walkers = int(min(usual, budget / (2 * LEAST_BATCHES * probe)))
    probes = (walkers and walkers * max(outcomes // (walkers * columns), 2)) or 1
    return GraphShape(
        num_actions=count,
        iterations=request.settings.as_arrays().capacity or 0,
        lookahead=request.lookahead,
        batch=affordable_batch(request, LARGEST_BATCH),
        probes=probes,
        slots=max(1 << (tuning.SLOTS_PER_PROBE * probes).bit_length(), tuning.FEWEST_SLOTS),
        walkers=walkers,
        steps=_solved_steps(request),
        leaf_steps=leaf_steps,
        pass_iterations=math.ceil(walkers * probe / trajectory_steps(request)),
        columns=columns,
        candidates=candidates,
        copy_scenarios=max(
            int(min(tuning.COPY_SHARE * budget / count, tuning.MOST_COPY_SCENARIOS)),
            tuning.FEWEST_COPY_SCENARIOS,
        ),
    )


def _probe_size(count: int, outcomes: int) -> tuple[int, int]:
    """The columns and the candidates, for so many actions."""
    columns = max(math.isqrt(outcomes // tuning.PROBES_PER_SQUARED) // 8 * 8, tuning.FEWEST_COLUMNS)
    if count <= 2 * columns:
        return count, 0
    if count <= (most := tuning.CANDIDATES_PER_COLUMN * columns):
        return columns, count
    return columns // 2, most  # it takes several probes to try all actions, so they must be cheaper


def _solved_steps(request: Request) -> int:
    """Each costs a sweep of the ring, so their number grows with the budget."""
    affordable = min(
        max(math.sqrt(affordable_steps(request)) / 4, tuning.USUAL_STEPS), tuning.MOST_STEPS
    )
    return min(request.lookahead, int(affordable))


def _outcomes(request: Request) -> int:
    """That the ring has room for."""
    settings, budget = request.settings.as_arrays(), affordable_steps(request)
    if settings.capacity and (settings.seconds or settings.iterations is not None):
        return settings.capacity  # as the caller gave it
    if settings.seconds is None:
        few = min(tuning.FEW_OUTCOMES, budget * min(request.lookahead, tuning.USUAL_STEPS) / 8)
        few /= 8 if request.has_reals else 1
        return int(max(few, tuning.OUTCOMES_AN_ITERATION * settings.capacity))
    room = (
        settings.seconds
        * tuning.OUTCOMES_A_SECOND
        * min(tuning.USUAL_STEPS / _solved_steps(request), 1)
    )
    return int(min(room, 4 * budget / (1 + tuning.LEAF_STEPS), tuning.MOST_TIMED_OUTCOMES))
