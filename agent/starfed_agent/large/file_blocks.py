"""Blocks of memory that lie in files, and that the C library's `free` takes like its own.

Each begins with one page that is the C library's, and the file is mapped right after it. `free` unmaps only that page.
The rest stays ours until we see that the page has gone, so dropping its pages can never touch another's memory.
How the library lays out a block is not assumed: it is asked, and that page's content is kept as it is.
"""

import ctypes
import errno
import mmap
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cffi import FFI

_PAGE = mmap.PAGESIZE
_ACCESS, _FIXED, _SHARED_IF_FREE = mmap.PROT_READ | mmap.PROT_WRITE, 0x10, mmap.MAP_SHARED | 0x100000
_BEYOND_THE_HEAP, _BEYOND_ANY_HEAP = 2**26, 2**31
_MOST_TRIES = 100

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
_advise = ctypes.PyDLL(None).madvise
"""It keeps the interpreter's lock, so that no other thread begins more work meanwhile."""


@dataclass(frozen=True)
class _Block:
    size: int
    file_name: Path
    """As the system lists it. No other file gets it while this one is mapped."""


class FileBlocks:
    def __init__(self) -> None:
        self._blocks: dict[int, _Block] = {}
        """By the address of the first page."""
        self._lock = threading.RLock()

    def new(self, file: int, size: int) -> int:
        """The file holds `size` zeros, and a page more."""
        for _ in range(_MOST_TRIES):  # another thread may take the room first
            start = (address := _page_with_room(size)) - address % _PAGE
            if (found := libc.mmap(start + _PAGE, size, _ACCESS, _SHARED_IF_FREE, file, _PAGE)) == start + _PAGE:
                break
            if found != -1:
                libc.munmap(found, size)
            libc.free(address)
        else:
            raise MemoryError
        # The first page is made a private copy of the file's, so that the list of mappings shows whose it is.
        header = ctypes.string_at(start, address - start)
        if libc.mmap(start, _PAGE, _ACCESS, mmap.MAP_PRIVATE | _FIXED, file, 0) != start:
            raise MemoryError
        ctypes.memmove(start, header, len(header))
        if (file_name := _file_at(start)) is None:
            raise OSError(errno.ENOENT, "the system does not list the files that are mapped")
        with self._lock:
            self._blocks[start] = _Block(size, file_name)
        return address

    def size_at(self, address: int) -> int | None:
        """None if that block is not in a file."""
        start = address - address % _PAGE
        return block.size if (block := self._blocks.get(start)) and _file_at(start) == block.file_name else None

    def forget_freed(self) -> None:
        """Their files go with the mappings. That takes long, so pages can be dropped meanwhile."""
        for start, block in self._blocks.copy().items():
            if _file_at(start) != block.file_name and self._take(start, block):
                libc.munmap(start + _PAGE, block.size)

    def _take(self, start: int, block: _Block) -> bool:
        with self._lock:
            return self._blocks.get(start) is block and bool(self._blocks.pop(start))

    def drop_pages(self) -> None:
        """From this process's memory. The files keep their content."""
        with self._lock:
            for start, block in list(self._blocks.items()):
                _advise(ctypes.c_void_p(start + _PAGE), ctypes.c_size_t(block.size), mmap.MADV_DONTNEED)


def _file_at(page: int) -> Path | None:
    try:
        return Path(f"/proc/self/map_files/{page:x}-{page + _PAGE:x}").readlink()
    except FileNotFoundError:
        return None


def _is_own_page(address: int) -> bool:
    """Of a block that has been cut to one byte. In the heap it would keep a few bytes, and not most of a page."""
    before = address % _PAGE
    return bool(before and _PAGE // 2 < libc.malloc_usable_size(address) <= _PAGE - before)


def is_glibcs(malloc: Callable[[int], int], free: Callable[[int], None]) -> bool:
    """Another allocator's block would crash glibc's functions, so this only compares where in a page a large
    one begins."""
    libc.free(own := _own_page())
    asked = _BEYOND_THE_HEAP
    while asked <= _BEYOND_ANY_HEAP and (address := malloc(asked)):
        free(address)
        if address % _PAGE == own % _PAGE:
            return True
        asked *= 2
    return False


def _own_page() -> int:
    """A block that is alone in its mapping, as glibc makes one that is too large for the heap."""
    asked = _BEYOND_THE_HEAP
    while asked <= _BEYOND_ANY_HEAP and (address := int(libc.malloc(asked))):
        if _is_own_page(address := int(libc.realloc(address, 1)) or address):
            return address
        libc.free(address)
        asked *= 2
    raise MemoryError


def _page_with_room(size: int) -> int:
    """It grows in steps, since Linux refuses any one request for more than the machine's memory. It is never touched,
    and so costs nothing."""
    address, asked = _own_page(), 0
    while asked < size + 2 * _PAGE:
        smaller, address = address, int(libc.realloc(address, asked := asked + _BEYOND_THE_HEAP))
        if not address:
            libc.free(smaller)
            raise MemoryError
    if not _is_own_page(address := int(libc.realloc(address, 1)) or address):
        libc.free(address)
        raise MemoryError
    return address
