"""What a benchmark gives back, beside its files."""

from typing import NamedTuple

Table = tuple[list[str], list[list[object]]]
"""A header and rows."""


class Written(NamedTuple):
    summary: Table
    """For people."""
    results: Table
    """Those of results.csv."""
