"""Threads for large tables. NumPy, zlib and polars release the interpreter's lock."""

import contextvars
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from starfed_agent.data import room

_WORTH_A_THREAD = 50_000
_MANY_COLUMNS = 16
"""With fewer, a second thread's copies of its column would be a good part of the table's memory."""
_BYTES_FOR_A_THREAD = 2**25
_is_shared_out = contextvars.ContextVar("is_shared_out", default=False)


def cores_within(limit: int) -> int:
    return min(os.process_cpu_count() or 1, max(limit, room.LEAST_KEPT) // _BYTES_FOR_A_THREAD or 1)


def cores() -> int:
    """A site with a limit uses all, since its copies go to disk."""
    return cores_within(room.limits[-1]) if room.limits else 1


def side_by_side[Item, Result](function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """In order, with only a few results waiting at a time."""
    if (count := min(cores(), len(items))) < 2 or _is_shared_out.get():
        yield from map(function, items)
        return
    context = contextvars.copy_context()  # with NumPy's handling of errors
    context.run(_is_shared_out.set, True)
    with ThreadPoolExecutor(count) as threads:
        yield from threads.map(lambda item: context.copy().run(function, item), items, buffersize=count + 1)


def map_columns[Item, Result](function: Callable[[Item], Result], columns: Sequence[Item], rows: int) -> list[Result]:
    if rows >= _WORTH_A_THREAD and room.limits:
        return list(side_by_side(function, columns))
    if rows < _WORTH_A_THREAD or len(columns) < _MANY_COLUMNS:
        return list(map(function, columns))
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(function, columns))


def one_ahead[Item](items: Iterator[Item]) -> Iterator[Item]:
    """The same items, with the next one being made while the caller works on this one."""

    def take() -> list[Item]:
        return list(itertools.islice(items, 1))

    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(take)
        while ready := coming.result():
            coming = thread.submit(take)
            yield ready[0]
