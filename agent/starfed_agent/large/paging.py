"""Keeping a process within a limit, by holding its large arrays in files that have no name.

Every reader, guard and sum then runs as it does in memory, and no rule is written twice. The system removes such a
file with the last of its mappings, and so also after a crash.
"""

import contextlib
import logging
import mmap
import os
import threading
import time
import weakref
from collections.abc import Iterator

from starfed_agent.data import room
from starfed_agent.large.allocator import blocks, placed_by
from starfed_agent.large.file_blocks import libc
from starfed_agent.large.scratch import Scratch

log = logging.getLogger("starfed")

_IDLE = 150 * 10**6
"""What the interpreter and its libraries take."""
_SMALLEST, _SHARE_OF_SMALLEST = 2**14, 4096
_FITS = 8
"""An array stays in memory if it would fit so many times, so that short-lived small ones still find room."""
_POPULATE = 23
_BUSY_SECONDS, _IDLE_SECONDS = 0.002, 0.05
_SOON, _NOW_AND_THEN = 0.1, 1.0
"""In seconds: how often the files of freed arrays are let go."""


@contextlib.contextmanager
def paged(limit: int, scratch: Scratch) -> Iterator[None]:
    with contextlib.closing(_Pager(limit, scratch)) as pager, placed_by(pager):
        room.limits.append(limit)
        try:
            yield
        finally:
            room.limits.remove(limit)


class _Pager:
    def __init__(self, limit: int, scratch: Scratch) -> None:
        self.smallest, self._scratch = max(limit // _SHARE_OF_SMALLEST, _SMALLEST), scratch
        self._limit = max(limit, room.LEAST_KEPT)
        self._most_private = (limit + _IDLE) // 2 if limit > _IDLE else 0
        self._most_resident = self._limit - (self._limit - _IDLE) * 2 // 5
        self._least_paged_out = (self._limit - _IDLE) // 10
        self._has_warned, self._tidied_at = False, 0.0
        self._at_rest = 0
        """What stayed of files after the last paging out, such as the libraries' code."""
        self._sizes = os.open("/proc/self/statm", os.O_RDONLY)
        weakref.finalize(self, os.close, self._sizes).atexit = False  # a thread may still be allocating at the close
        self._is_closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="paging", daemon=True)
        self._watcher.start()

    def close(self) -> None:
        self._is_closed.set()
        self._watcher.join()
        blocks.forget_freed()

    @contextlib.contextmanager
    def file_for(self, size: int) -> Iterator[int | None]:
        if self._trimmed(size)[0] + _FITS * size <= self._most_private:
            yield None
            return
        self._tidy(_SOON)
        with self._scratch.file() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # a full disk must show now, where a write would be fatal
            yield file.fileno()

    def kept(self, address: int, size: int) -> None:
        """It counts from now on, though it may be filled much later."""
        libc.madvise(address - address % mmap.PAGESIZE, size, _POPULATE)

    def failed(self, error: BaseException) -> None:
        self._scratch.note(error)

    def _watch(self) -> None:
        """Reading an array brings its pages in, and no allocation tells of that."""
        pause, before = _IDLE_SECONDS, 0
        while not self._is_closed.wait(pause):
            private, in_files = self._trimmed()
            pause, before = _BUSY_SECONDS if in_files != before else min(1.1 * pause, _IDLE_SECONDS), in_files
            self._tidy(_NOW_AND_THEN)
            if private > self._limit and not self._has_warned:
                self._has_warned = True
                log.warning("the site holds %d MB that cannot go to disk, beyond its `memory`", private // 10**6)

    def _tidy(self, seconds: float) -> None:
        if time.monotonic() > self._tidied_at + seconds:
            blocks.forget_freed()
            self._tidied_at = time.monotonic()

    def _trimmed(self, coming: int = 0) -> tuple[int, int]:
        """The bytes in memory that are in no file, and those that are. An array that is coming may be filled by a call
        that keeps the watcher waiting, so it counts already."""
        resident, in_files = (mmap.PAGESIZE * int(each) for each in os.pread(self._sizes, 200, 0).split()[1:3])
        if resident + coming > self._most_resident and in_files > self._at_rest + self._least_paged_out:
            blocks.drop_pages()
            if resident - in_files > self._most_private:
                libc.malloc_trim(0)
            self._at_rest = mmap.PAGESIZE * int(os.pread(self._sizes, 200, 0).split()[2])
        return resident - in_files, in_files
