"""The sizes of a graph search's arrays."""

import dataclasses

from jaxupo.search.task import Request, Shape


@dataclasses.dataclass(frozen=True)
class GraphShape(Shape):
    def lane_bytes(self, is_accelerated: bool, float_bytes: int = 4) -> int:
        return 32 * float_bytes * max(self.iterations, 4 * self.batch) + 4 * self.num_actions**2


def graph_shape(request: Request) -> GraphShape:
    settings, count = request.settings, request.num_actions
    iterations = settings.as_arrays().capacity or 0
    return GraphShape(count, iterations, request.lookahead, max(512, 2 * count))
