"""The sizes of a graph search's arrays."""

import dataclasses
import math

from jaxupo.optimisers import edits
from jaxupo.simulation.batch import LEAST_BATCHES, Lane, affordable_batch
from jaxupo.simulation.task import Request, Shape

# Trajectories. Fewer leave a CPU's loops short, and more leave a small budget too few rounds.
_USUAL_BATCH = 512
_MOST_WALKERS = 16  # a vector's worth. With more, each would get less deep.
_MOST_STEPS_A_PASS = 3000  # past which there are half as many, so that they get many passes
# The columns grow as the root of the outcomes, in steps of 8. More would leave fewer probes, and
# fewer would more often leave out a distinct action. Up to twice as many actions all get one.
_FEWEST_COLUMNS, _PROBES_PER_SQUARED = 16, 100
_CANDIDATES_PER_COLUMN = 8  # more find a rare distinct action sooner, and make a probe dearer
# Of a budget's steps, for finding copies among the root's actions. More see rarer differences.
_COPY_SHARE, _FEWEST_COPY_SCENARIOS, _MOST_COPY_SCENARIOS = 0.02, 4, 2**16
# With more steps left, the policy for this many is used. Solving takes time and memory for each.
_MOST_STEPS = 1024
# A timed search has room for about the outcomes of one decision, as measured on competition
# problems of up to `_USUAL_STEPS`. More room would take longer to solve than it gains.
_OUTCOMES_A_SECOND, _USUAL_STEPS = 1.5e6, 64
_MOST_TIMED_OUTCOMES = 4_000_000  # 0.5 GB
# Of random play after each outcome, to value it. Longer gives fewer outcomes. Tuned on the paper's
# domains and some competition problems, as were the constants of `walking` and `trend`.
LEAF_STEPS = 4


@dataclasses.dataclass(frozen=True)
class GraphShape(Shape):
    """The sizes of one graph.

    Attributes:
        probes, walkers, steps: R, K and H. There are no walkers if `seconds` has no room for a
            probe.
        continuations: How many policies each root action enters the race with, of those in `arms`.
        columns: M, the outcomes in a probe.
        candidates: B, the further actions that a probe tries, or 0 if each action has a column.
        copy_scenarios: In which the root's actions are compared, if there are candidates.
    """

    probes: int
    walkers: int
    steps: int
    continuations: int
    columns: int
    candidates: int
    copy_scenarios: int

    @property
    def pass_iterations(self) -> int:
        """What a probe for each walker counts as. A candidate takes one step, and no rollout."""
        return self.walkers * (self.columns + self.candidates // (1 + LEAF_STEPS))

    def lane_bytes(self, is_accelerated: bool, float_bytes: int = 4) -> int:
        outcomes = max(self.probes * self.columns, 4 * self.batch)
        policy = 2 * 2 * self.steps * self.probes
        return 32 * float_bytes * outcomes + policy + super().lane_bytes(is_accelerated)


GraphLane = Lane[GraphShape]


def graph_shape(request: Request) -> GraphShape:
    settings, count = request.settings, request.num_actions
    # A fixed budget gives every action both its arms. A timed one must be able to stop sooner.
    batch = affordable_batch(request, max(_USUAL_BATCH, 2 * count * (settings.seconds is None)))
    steps, outcomes = min(request.lookahead, _MOST_STEPS), _outcomes(request)
    columns, candidates = _probe_size(count, outcomes)
    walkers, iterations = _walkers(request, columns, candidates), settings.as_arrays().capacity or 0
    budget = iterations * request.lookahead if settings.seconds is None else _affordable(request)
    return GraphShape(
        num_actions=count,
        iterations=iterations,
        lookahead=request.lookahead,
        batch=batch,
        probes=(walkers and walkers * max(outcomes // (walkers * columns), 2)) or 1,
        walkers=walkers,
        steps=steps,
        continuations=1 if batch < edits.LEAST_BATCH else 2,
        columns=columns,
        candidates=candidates,
        copy_scenarios=max(
            int(min(_COPY_SHARE * budget / count, _MOST_COPY_SCENARIOS)), _FEWEST_COPY_SCENARIOS
        ),
    )


def _probe_size(count: int, outcomes: int) -> tuple[int, int]:
    """The columns and the candidates, for so many actions."""
    columns = max(math.isqrt(outcomes // _PROBES_PER_SQUARED) // 8 * 8, _FEWEST_COLUMNS)
    if count <= 2 * columns:
        return count, 0
    if count <= (most := _CANDIDATES_PER_COLUMN * columns):
        return columns, count
    return columns // 2, most  # it takes several probes to try all actions, so they must be cheaper


def _affordable(request: Request) -> float:
    """The steps that a timed search has time for."""
    seconds = request.settings.seconds
    return seconds / request.cost.seconds if seconds and request.cost.seconds else math.inf


def _outcomes(request: Request) -> int:
    """That the ring has room for."""
    settings, steps = request.settings, min(request.lookahead, _MOST_STEPS)
    if (capacity := settings.as_arrays().capacity) or settings.seconds is None:
        return capacity or 0
    room = settings.seconds * _OUTCOMES_A_SECOND * min(_USUAL_STEPS / steps, 1)
    return int(min(room, 4 * _affordable(request) / (1 + LEAF_STEPS), _MOST_TIMED_OUTCOMES))


def _walkers(request: Request, columns: int, candidates: int) -> int:
    probe = (1 + LEAF_STEPS) * columns + candidates
    usual = _MOST_WALKERS if probe * _MOST_WALKERS <= _MOST_STEPS_A_PASS else _MOST_WALKERS // 2
    return int(min(usual, _affordable(request) / (2 * LEAST_BATCHES * probe)))
