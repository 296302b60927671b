"""The sizes of a graph search's arrays."""

import dataclasses

from jaxupo.search.batch import LEAST_BATCHES, Lane, affordable_batch
from jaxupo.search.sequences import edits
from jaxupo.search.task import Request, Shape

# Trajectories. Fewer leave a CPU's loops short, and more leave a small budget too few rounds.
_USUAL_BATCH = 512
_MOST_WALKERS = 16  # a vector's worth. With more, each would get less deep.
_MOST_OUTCOMES_A_PASS = 1024  # so that many actions still leave the walkers many passes
# With more steps left, the policy for this many is used. Solving takes time and memory for each.
_MOST_STEPS = 1024
# A timed search has room for about the outcomes of one decision, as measured on competition
# problems of up to `_USUAL_STEPS`. More room would take longer to solve than it gains.
_OUTCOMES_A_SECOND, _USUAL_STEPS = 1.5e6, 64
_MOST_TIMED_OUTCOMES = 4_000_000  # 0.5 GB
# Of random play after each outcome, to value it. Longer gives fewer outcomes. Tuned on the paper's
# domains and some competition problems, as were the constants of `walking` and `search`.
LEAF_STEPS = 4


@dataclasses.dataclass(frozen=True)
class GraphShape(Shape):
    """The sizes of one graph.

    Attributes:
        rows, walkers, steps: R, K and H. There are no walkers if `seconds` has no room for a row.
        continuations: How many policies each root action enters the race with, of those in `arms`.
    """

    rows: int
    walkers: int
    steps: int
    continuations: int

    def lane_bytes(self, is_accelerated: bool, float_bytes: int = 4) -> int:
        outcomes = max(self.rows * self.num_actions, 4 * self.batch)
        policy = 2 * 2 * self.steps * self.rows
        return 32 * float_bytes * outcomes + policy + super().lane_bytes(is_accelerated)


GraphLane = Lane[GraphShape]


def graph_shape(request: Request) -> GraphShape:
    settings, count = request.settings, request.num_actions
    # A fixed budget gives every action both its arms. A timed one must be able to stop sooner.
    batch = affordable_batch(request, max(_USUAL_BATCH, 2 * count * (settings.seconds is None)))
    walkers = min(max(_MOST_OUTCOMES_A_PASS // count, 1), _MOST_WALKERS)
    steps = min(request.lookahead, _MOST_STEPS)
    outcomes = iterations = settings.as_arrays().capacity or 0
    if settings.seconds is not None:
        room = settings.seconds * _OUTCOMES_A_SECOND * min(_USUAL_STEPS / steps, 1)
        if request.step_seconds:
            affordable = settings.seconds / ((1 + LEAF_STEPS) * request.step_seconds)
            walkers = min(walkers, int(affordable / (2 * LEAST_BATCHES * count)))
            room = min(room, 4 * affordable)
        outcomes = outcomes or int(min(room, _MOST_TIMED_OUTCOMES))
    # Random play enters only if one batch shows all arms, and if it is cut like the graph's policy.
    has_rival = 3 * count <= batch and settings.rollout_length is None
    return GraphShape(
        num_actions=count,
        iterations=iterations,
        lookahead=request.lookahead,
        batch=batch,
        rows=(walkers and walkers * max(outcomes // (walkers * count), 2)) or 1,
        walkers=walkers,
        steps=steps,
        continuations=1 if batch < edits.LEAST_BATCH else 2 + has_rival,
    )
