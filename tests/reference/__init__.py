"""Returns measured with the AUPO authors' program. See README.md in this folder."""

import csv
from pathlib import Path

_NUMBERS = {"episodes": int, "mean_return": float, "std_return": float, "mean_length": float}


def rows():
    """Each row of returns.csv as a dict, with its numbers parsed."""
    with Path(__file__).with_name("returns.csv").open(newline="", encoding="utf-8") as file:
        return [
            {column: _NUMBERS.get(column, str)(text) for column, text in row.items()}
            for row in csv.DictReader(file)
        ]
