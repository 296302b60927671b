"""Rectangular grids, whose cells are numbered row by row."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxupo_domains import _instance

SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))  # (rows down, columns right)
AROUND = (*SIDES, (-1, -1), (-1, 1), (1, -1), (1, 1))


class Grid(NamedTuple):
    rows: int
    columns: int

    @classmethod
    def checked(cls, rows: Any, columns: Any) -> "Grid":
        return cls(*_instance.area(rows=rows, columns=columns))

    @property
    def cells(self) -> int:
        return self.rows * self.columns

    def neighbours(self, cell: int, offsets: Sequence[tuple[int, int]] = AROUND) -> set[int]:
        """The cells at these offsets. The grid does not wrap around."""
        row, column = divmod(cell, self.columns)
        return {
            cell + down * self.columns + right
            for down, right in offsets
            if 0 <= row + down < self.rows and 0 <= column + right < self.columns
        }

    def tiled_from(self, tile: "Grid") -> list[int]:
        """For each cell, the cell of `tile` that covers it when copies are laid side by side."""
        return [
            row % tile.rows * tile.columns + column % tile.columns
            for row in range(self.rows)
            for column in range(self.columns)
        ]

    def stretched_from(self, model: "Grid", cells: Sequence[int]) -> list[int]:
        """Where cells of `model` land when it is stretched over this grid, corner to corner."""
        return [
            row * (self.rows - 1) // (model.rows - 1) * self.columns
            + column * (self.columns - 1) // (model.columns - 1)
            for row, column in (divmod(cell, model.columns) for cell in cells)
        ]

    def draw(self, symbol: Callable[[int], str]) -> str:
        """The grid as text, with row 0 at the top."""
        starts = range(0, self.cells, self.columns)
        return "\n".join(" ".join(map(symbol, range(at, at + self.columns))) for at in starts)
