"""A site's limit on its memory, for the code that holds what cannot go to disk: Python's and Polars's own objects."""

from starfed_core.base.errors import Outage

LEAST_KEPT = 400 * 10**6
"""The interpreter and its libraries leave too little of a smaller limit."""
_BYTES_FOR_A_TEXT = 1000
"""Several copies of it, and room for the other columns'."""

limits: list[int] = []
"""In bytes. The latest is in force, for the whole process."""


class TooLarge(Outage):
    """Not a fault of the data, which a guard would pass over. It does not pass by itself, so a new job is told."""


def room() -> int | None:
    return max(limits[-1], LEAST_KEPT) if limits else None


def check_room(column: str, distinct: int) -> None:
    """For a column that holds so many different texts."""
    if (limit := room()) and distinct * _BYTES_FOR_A_TEXT > limit:
        raise TooLarge(
            "a column of its data has more different texts than its memory can hold",
            f"{column!r} has over {limit // _BYTES_FOR_A_TEXT:,}; leave it out of rules.columns, or raise memory",
        )
