"""Chunks on the site's own cores. NumPy releases the interpreter's lock, so threads will do."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from starfed_agent.data.threads import cores_within
from starfed_agent.large.sums import Answers, Chunks, Question

_CHUNKS_AT_WORK, _MOST_CHUNK_BYTES = 64, 2**23
"""The limit holds so many chunks for each core, which leaves room for the copies that a sum makes."""


class Cores:
    def __init__(self, limit: int) -> None:
        self.count = cores_within(limit)
        self.chunk_bytes = min(limit // (_CHUNKS_AT_WORK * self.count), _MOST_CHUNK_BYTES)
        self._threads = ThreadPoolExecutor(self.count, "chunks")
        """Shared by all jobs."""

    def holding(self, chunks: Chunks) -> Answers:
        def answers(question: Question) -> Iterator[Any]:
            numbers = range(len(chunks))
            return self._threads.map(lambda number: question.of(chunks[number]), numbers, buffersize=2 * self.count)

        return answers
