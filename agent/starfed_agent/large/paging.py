"""Keeping a process within a limit, by holding its large arrays in files that have no name.

Every reader, guard and sum then runs as it does in memory, and no rule is written twice. The system removes such a
file with the last of its mappings, and so also after a crash.
"""

import contextlib
import logging
import mmap
import os
import queue
import threading
import time
import weakref
from collections.abc import Iterator

from starfed_agent.data import room
from starfed_agent.large.allocator import blocks, placed_by, try_out
from starfed_agent.large.file_blocks import libc
from starfed_agent.large.scratch import Scratch

log = logging.getLogger("starfed")

_IDLE = 150 * 10**6
"""What the interpreter and its libraries take."""
_MOST_CODE = 100 * 10**6
_SMALLEST, _SHARE_OF_SMALLEST = 2**14, 4096
_FITS, _FITS_IF_LARGE, _SHARE_OF_LARGE = 8, 32, 100
"""An array stays in memory if it would fit so many times, so that the short-lived copies of chunks still find room."""
_POPULATE = 23
_BUSY_SECONDS, _IDLE_SECONDS = 0.002, 0.5
_TIDY_SECONDS = 0.1
"""How often the files of freed arrays are let go."""


@contextlib.contextmanager
def paged(limit: int, scratch: Scratch) -> Iterator[None]:
    with scratch.file() as file:
        try_out(file)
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
        self._most_private = _IDLE + (limit - _IDLE) * 3 // 8 if limit > _IDLE else 0
        self._most_resident = self._limit - (self._limit - _IDLE) * 2 // 5
        self._least_paged_out = (self._limit - _IDLE) // 10
        self._has_warned, self._tidied_at, self._looked_at = False, 0.0, 0.0
        self._at_rest = 0
        """What stayed of files after the last paging out, such as the libraries' code."""
        self._sizes = os.open("/proc/self/statm", os.O_RDONLY)
        weakref.finalize(self, os.close, self._sizes).atexit = False  # a thread may still be allocating at the close
        self._is_closed, self._is_wanted = False, queue.SimpleQueue[None]()
        """Unlike an event, it takes no lock that an allocation could meet again."""
        self._watcher = threading.Thread(target=self._watch, name="paging", daemon=True)
        self._watcher.start()

    def close(self) -> None:
        self._is_closed = True
        self._wake()
        self._watcher.join()
        blocks.forget_freed()

    @contextlib.contextmanager
    def file_for(self, size: int) -> Iterator[int | None]:
        self._wake()
        fits = _FITS_IF_LARGE if size > self._limit // _SHARE_OF_LARGE else _FITS
        if self._trimmed(size)[0] + fits * size <= self._most_private:
            yield None
            return
        self._tidy()
        with self._scratch.file() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # a full disk must show now, where a write would be fatal
            yield file.fileno()

    def attend(self) -> None:
        """Any call of NumPy that gives an array comes by here, so the threads that bring pages in also drop them."""
        if (now := time.monotonic()) > self._looked_at + _BUSY_SECONDS:
            self._looked_at = now
            self._wake()
            self._trimmed()

    def kept(self, address: int, size: int) -> None:
        """It counts from now on, though it may be filled much later."""
        libc.madvise(address - address % mmap.PAGESIZE, size, _POPULATE)

    def failed(self, error: BaseException) -> None:
        self._scratch.note(error)

    def _wake(self) -> None:
        if self._is_wanted.empty():
            self._is_wanted.put(None)

    def _watch(self) -> None:
        """For a single call that reads long arrays. It does nothing slow while any thread is at work."""
        before, calm_since = 0, time.monotonic()
        while not self._is_closed:
            time.sleep(_BUSY_SECONDS)
            private, in_files = self._trimmed()
            if in_files != before:
                before, calm_since = in_files, time.monotonic()
            elif time.monotonic() > calm_since + _IDLE_SECONDS:
                if self._is_wanted.empty():
                    self._tidy()
                with contextlib.suppress(queue.Empty):
                    self._is_wanted.get(timeout=_IDLE_SECONDS)
                    calm_since = time.monotonic()
            if private > self._limit and not self._has_warned:
                self._has_warned = True
                log.warning("the site holds %d MB that cannot go to disk, beyond its `memory`", private // 10**6)

    def _tidy(self) -> None:
        if time.monotonic() > self._tidied_at + _TIDY_SECONDS:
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
            # Other threads may have brought pages in meanwhile, and those must not put off the next time.
            self._at_rest = min(mmap.PAGESIZE * int(os.pread(self._sizes, 200, 0).split()[2]), _MOST_CODE)
        return resident - in_files, in_files
