"""Blocks of memory that lie in files, and that the C library's `free` takes like its own.

Each begins with one page that is the C library's, and the file is mapped right after it. `free` unmaps only that page.
The rest stays ours until we see that the page has gone, so dropping its pages can never touch another's memory.
"""

import ctypes
import errno
import mmap
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cffi import FFI

_PAGE, _HEADER = mmap.PAGESIZE, 2 * ctypes.sizeof(ctypes.c_size_t)
_ACCESS, _FIXED, _SHARED_IF_FREE = mmap.PROT_READ | mmap.PROT_WRITE, 0x10, mmap.MAP_SHARED | 0x100000
_BEYOND_THE_HEAP, _BEYOND_ANY_HEAP = 2**26, 2**31
_IS_MAPPED, _MOST_TRIES = 2, 100

ffi = FFI()
ffi.cdef("""
    intptr_t mmap(uintptr_t, size_t, int, int, int, long);
    int munmap(uintptr_t, size_t);
    int madvise(uintptr_t, size_t, int);
    int malloc_trim(size_t);
    size_t malloc_usable_size(uintptr_t);
    uintptr_t malloc(size_t);
    uintptr_t realloc(uintptr_t, size_t);
    void free(uintptr_t);
""")
libc: Any = ffi.dlopen(None)


@dataclass(frozen=True)
class _Block:
    size: int
    file_name: Path
    """As the system lists it. No other file gets it while this one is mapped."""


class FileBlocks:
    def __init__(self) -> None:
        self._blocks: dict[int, _Block] = {}
        """By the address of the first page."""
        self._lock = threading.Lock()

    def new(self, file: int, size: int) -> int:
        """The file holds `size` zeros, and a page more."""
        for _ in range(_MOST_TRIES):  # another thread may take the room first
            start = _page_with_room(size)
            if (found := libc.mmap(start + _PAGE, size, _ACCESS, _SHARED_IF_FREE, file, _PAGE)) == start + _PAGE:
                break
            if found != -1:
                libc.munmap(found, size)
            libc.free(start + _HEADER)
        else:
            raise MemoryError
        # The first page is made a private copy of the file's, so that the list of mappings shows whose it is.
        header = ctypes.string_at(start, _HEADER)
        if libc.mmap(start, _PAGE, _ACCESS, mmap.MAP_PRIVATE | _FIXED, file, 0) != start:
            raise MemoryError
        ctypes.memmove(start, header, _HEADER)
        if (file_name := _file_at(start)) is None:
            raise OSError(errno.ENOENT, "the system does not list the files that are mapped")
        with self._lock:
            self._blocks[start] = _Block(size, file_name)
        return start + _HEADER

    def size_at(self, address: int) -> int | None:
        """None if that block is not in a file."""
        if address - _HEADER in self._blocks:
            self.forget_freed()
        return block.size if (block := self._blocks.get(address - _HEADER)) else None

    def forget_freed(self) -> None:
        """Their files go with the mappings."""
        with self._lock:
            for start, block in list(self._blocks.items()):
                if _file_at(start) != block.file_name:
                    del self._blocks[start]
                    libc.munmap(start + _PAGE, block.size)

    def drop_pages(self) -> None:
        """From this process's memory. The files keep their content."""
        with self._lock:
            for start, block in list(self._blocks.items()):
                libc.madvise(start + _PAGE, block.size, mmap.MADV_DONTNEED)


def _file_at(page: int) -> Path | None:
    try:
        return Path(f"/proc/self/map_files/{page:x}-{page + _PAGE:x}").readlink()
    except FileNotFoundError:
        return None


def _is_own_mapping(address: int) -> bool:
    """By the word before a block, in which glibc notes its size."""
    if address % _PAGE != _HEADER:
        return False
    noted = ctypes.c_size_t.from_address(address - _HEADER // 2).value
    return bool(noted == (libc.malloc_usable_size(address) + _HEADER) | _IS_MAPPED)


def own_mapping(malloc: Any = libc.malloc, free: Any = libc.free) -> tuple[int, int]:
    """The address and the size of a block that is too large for the heap. It is never touched, and so costs nothing."""
    asked = _BEYOND_THE_HEAP
    while asked <= _BEYOND_ANY_HEAP and (address := int(malloc(asked))):
        if _is_own_mapping(address):
            return address, asked
        free(address)
        asked *= 2
    raise MemoryError


def _page_with_room(size: int) -> int:
    """It grows in steps, since Linux refuses any one request for more than the machine's memory."""
    address, asked = own_mapping()
    while asked < size + 2 * _PAGE:
        smaller, address = address, int(libc.realloc(address, asked := asked + _BEYOND_THE_HEAP))
        if not address:
            libc.free(smaller)
            raise MemoryError
    if not _is_own_mapping(address := int(libc.realloc(address, 1))):
        raise MemoryError
    return address - _HEADER
