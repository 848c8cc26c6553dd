"""A site's limit on its memory, for the code that holds what cannot go to disk: Python's and Polars's own objects."""

from pathlib import Path

from starfed_core.base.errors import Outage

LEAST_KEPT = 400 * 10**6
"""The interpreter and its libraries leave too little of a smaller limit."""
_BYTES_FOR_A_TEXT = 1000
"""Several copies of it, and room for the other columns'."""
_GROWTH_OF_A_FILE = 20

limits: list[int] = []
"""In bytes. The latest is in force, for the whole process."""


class TooLarge(Outage):
    """Not a fault of the data, which a guard would pass over. It does not pass by itself, so a new job is told."""


def room() -> int | None:
    return max(limits[-1], LEAST_KEPT) if limits else None


def check_room(column: str, distinct: int) -> None:
    """Before so many different texts of a column are put in a list."""
    if (limit := room()) and distinct * _BYTES_FOR_A_TEXT > limit:
        raise TooLarge(
            "the job recodes or counts more different texts than the site's memory can take",
            f"{column or 'an expression'!r} has over {limit // _BYTES_FOR_A_TEXT:,}; change the job, or raise memory",
        )


def check_whole(path: Path, kind: str) -> None:
    """For a file that cannot be read in pieces."""
    if (limit := room()) and path.stat().st_size * _GROWTH_OF_A_FILE > limit:
        raise TooLarge(
            "its data is of a kind that is read whole, and too large for its memory",
            f"{path.name} is {kind} of over {limit // _GROWTH_OF_A_FILE // 10**6} MB; export it as CSV or Parquet",
        )
