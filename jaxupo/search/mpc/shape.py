"""The sizes of the arrays of `mpc`."""

import dataclasses

from jaxupo.actions.codec import Kind
from jaxupo.optimisers import blocks, edits, evolution
from jaxupo.simulation.batch import Lane, affordable_batch
from jaxupo.simulation.task import Request, Shape

ARMS = 5  # of the race in a space, that can be chosen
_LISTED_BATCH = 512  # as for `graph`
# In a space, a budget is split into about this many batches. Fewer and larger ones can average over
# more scenarios, and take fewer steps.
_BATCHES = 48
_SMALLEST, _LARGEST = 32, 512
# Of the look-ahead, and in steps. Shorter sequences are fitted better, and see less.
_SHORT, _SHORTEST = 1 / 5, 20
# In rows, most entries are bytes, and this many fill a vector. Half as many take longer.
_LEAST_IN_ROWS = 32
_SEQUENCE_COPIES = 2  # of a batch of sequences, in the optimisers' work


@dataclasses.dataclass(frozen=True)
class MpcShape(Shape):
    """`entries` is D, or 0 if the actions are listed."""

    kind: Kind
    entries: int

    @property
    def short(self) -> int:
        """The steps of the short sequence."""
        return min(max(round(_SHORT * self.lookahead), _SHORTEST), self.lookahead)

    def lane_bytes(self, is_accelerated: bool, float_bytes: int = 4) -> int:
        sequences = _SEQUENCE_COPIES * 4 * self.lookahead * max(self.entries, 1) * self.batch
        return sequences + super().lane_bytes(is_accelerated)


MpcLane = Lane[MpcShape]


def mpc_shape(request: Request) -> MpcShape:
    settings, count, steps = request.settings, request.num_actions, request.lookahead
    iterations = settings.as_arrays().capacity or 0
    if request.kind == "listed":
        batch = affordable_batch(request, _LISTED_BATCH)
        if settings.seconds is None and iterations >= 2 * edits.LEAST_BATCH:
            batch = max(batch, edits.LEAST_BATCH)  # without edits it would keep no sequence
        return MpcShape(count, iterations, steps, batch, "listed", 0)
    budget = iterations
    if settings.seconds is not None:
        budget = int(settings.seconds / (steps * max(request.cost.seconds, 1e-9)))
    usual = min(max(1 << (budget // _BATCHES).bit_length() >> 1, _SMALLEST), _LARGEST)
    if request.kind == "factored":
        least = _LEAST_IN_ROWS if request.cost.in_rows else evolution.LEAST_BATCH
        batch = max(affordable_batch(request, usual), least)
        arms = evolution.elite_count(batch) // 2
        return MpcShape(arms, iterations, steps, batch, "factored", request.entries)
    batch = max(affordable_batch(request, usual), blocks.LEAST_BATCH)
    return MpcShape(ARMS, iterations, steps, batch, "box", request.entries)
