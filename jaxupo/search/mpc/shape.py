"""The sizes of the arrays of `mpc`."""

import dataclasses

from jaxupo.actions.codec import Kind
from jaxupo.optimisers import blocks, edits, evolution, feedback
from jaxupo.optimisers.tuning import LARGEST_BATCH
from jaxupo.search.mpc import tuning
from jaxupo.simulation.batch import Lane, affordable_batch, affordable_steps, trajectory_steps
from jaxupo.simulation.task import Request, Shape

_PROPOSALS = {"box": 4, "factored": 1}
_MOST_ITERATIONS = 2**30  # stands for a time whose cost is not known yet
_SEQUENCE_COPIES = 2  # of a batch of sequences, in the optimisers' work
_RECORD_COPIES = 4  # of a batch's states, to which slopes and feedback are fitted


@dataclasses.dataclass(frozen=True)
class MpcShape(Shape):
    """The sizes of `mpc`.

    Attributes:
        entries: D, or 0 if the actions are listed.
        cut: The steps after which a leaf value takes the place of play to the episode's end.
    """

    kind: Kind
    entries: int
    cut: int | None

    @property
    def proposals(self) -> int:
        return _PROPOSALS[self.kind]

    @property
    def short(self) -> int:
        """The steps of the short sequence."""
        return min(max(round(tuning.SHORT * self.lookahead), tuning.SHORTEST), self.lookahead)

    @property
    def recorded_states(self) -> int:
        return _RECORD_COPIES * self.short * self.batch if self.kind == "box" else 0

    def lane_bytes(self, is_accelerated: bool, float_bytes: int = 4) -> int:
        sequences = _SEQUENCE_COPIES * 4 * self.lookahead * max(self.entries, 1) * self.batch
        return sequences + super().lane_bytes(is_accelerated)


MpcLane = Lane[MpcShape]


def mpc_shape(request: Request) -> MpcShape:
    settings, kind, count = request.settings, request.kind, request.num_actions
    iterations = settings.as_arrays().capacity or 0
    budget = int(min(affordable_steps(request) / trajectory_steps(request), _MOST_ITERATIONS))
    # As deep as a tree would get. A `rollout_length` of 0 stands for a leaf value.
    is_cut = settings.rollout_length == 0 and not request.has_lookahead
    cut = max(budget.bit_length(), 1) if is_cut else None
    if kind == "listed":
        batch = affordable_batch(request, LARGEST_BATCH)
        if budget >= 2 * edits.LEAST_BATCH:
            batch = max(batch, edits.LEAST_BATCH)  # without edits it would keep no sequence
    else:
        usual = min(
            max(1 << (budget // tuning.BATCHES).bit_length() >> 1, tuning.SMALLEST), LARGEST_BATCH
        )
        if kind == "box":
            usual = max(usual, feedback.fitting_batch(request.entries))
        least = blocks.LEAST_BATCH if kind == "box" else evolution.LEAST_BATCH
        least = tuning.LEAST_IN_ROWS if kind == "factored" and request.cost.in_rows else least
        if request.has_rule and settings.seconds is not None:
            # A slow rule would leave the race one small batch, and no arm the five scenarios that
            # it takes to beat an incumbent. The optimisers do not pay for the rule.
            least = max(least, tuning.SMALLEST)
        batch = max(affordable_batch(request, usual), least)
        count = 1 + _PROPOSALS[kind] + request.has_rule
    return MpcShape(count, iterations, request.lookahead, batch, kind, request.entries, cut)
