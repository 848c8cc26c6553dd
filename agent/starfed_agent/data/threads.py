"""A second thread for large tables. NumPy, zlib and polars release the interpreter's lock."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

_WORTH_A_THREAD = 50_000
_MANY_COLUMNS = 16
"""With fewer, a second thread's copies of its column would be a good part of the table's memory."""


def map_columns[Item, Result](function: Callable[[Item], Result], columns: Sequence[Item], rows: int) -> list[Result]:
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
