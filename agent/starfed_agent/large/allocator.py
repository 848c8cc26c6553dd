"""A say in where NumPy's large arrays lie, through the table of functions by which it allocates them (NEP 49).

A block always comes from the C library and goes back to it, so no Python runs when an array is freed, which may happen
while an exception is under way. The C library gives a very large block a mapping of its own and unmaps it when it is
freed. So a file that is mapped over such a block lasts exactly as long as the array.
"""

import contextlib
import ctypes
import mmap
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from typing import Any, Protocol

import numpy as np
from cffi import FFI

from starfed_core.base.errors import InputError

_DECLARATIONS = """
    typedef struct {
        char name[127];
        uint8_t version;
        void *context;
        uintptr_t (*malloc)(void *, size_t);
        uintptr_t (*calloc)(void *, size_t, size_t);
        uintptr_t (*realloc)(void *, uintptr_t, size_t);
        void (*free)(void *, uintptr_t, size_t);
    } Handler;
    intptr_t mmap(uintptr_t, size_t, int, int, int, long);
    int madvise(uintptr_t, size_t, int);
    int malloc_trim(size_t);
    size_t malloc_usable_size(uintptr_t);
"""
_GET_HANDLER = 305
"""Its place in NumPy's C interface, which never changes."""
_MAP_FIXED, _IS_MAPPED = 0x10, 2
_BEYOND_THE_HEAP, _BEYOND_ANY_HEAP = 2**26, 2**31

_ffi = FFI()
_ffi.cdef(_DECLARATIONS)
libc = _ffi.dlopen(None)


class Placer(Protocol):
    smallest: int
    """It is not asked about smaller arrays."""

    def file_for(self, size: int) -> contextlib.AbstractContextManager[int | None]:
        """The descriptor of a file of so many zeros, or None for memory."""

    def kept(self, address: int, size: int) -> None:
        """A block has been given in memory."""

    def failed(self, error: BaseException) -> None:
        """NumPy raises `MemoryError` in its place."""


@contextlib.contextmanager
def placed_by(placer: Placer) -> Iterator[None]:
    """For all threads. The arrays stay valid afterwards."""
    allocator = _allocator()
    allocator.placers.append(placer)
    allocator.install()
    try:
        yield
    finally:
        allocator.placers.remove(placer)
        allocator.install()


def whole_pages(address: int, size: int) -> tuple[int, int]:
    """The start and the length of those within a block."""
    start = address + -address % mmap.PAGESIZE
    return start, (address + size - start) // mmap.PAGESIZE * mmap.PAGESIZE


class _Allocator:
    _placer: Placer
    """The latest. It stays when none is left, since another thread may be within one of these functions."""

    def __init__(self) -> None:
        self._handler = handler = _numpys_handler()
        self._malloc, self._calloc, self._realloc = self._plain = handler.malloc, handler.calloc, handler.realloc
        self._own = [
            _ffi.callback(_ffi.typeof(plain), own, onerror=self._failed)
            for plain, own in zip(self._plain, (self._empty, self._zeros, self._resized), strict=True)
        ]
        self.placers: list[Placer] = []
        try:
            handler.free(handler.context, self._own_mapping(handler.context, 0), _BEYOND_THE_HEAP)
        except MemoryError:
            raise InputError(
                "memory needs glibc's own allocator; unset LD_PRELOAD, PYTHONMALLOC or PYTHONDEVMODE"
            ) from None

    def install(self) -> None:
        handler, functions = self._handler, self._own if self.placers else self._plain
        self._placer = self.placers[-1] if self.placers else self._placer
        handler.malloc, handler.calloc, handler.realloc = functions

    def _failed(self, kind: object, error: BaseException, traceback: object) -> None:
        self._placer.failed(error)

    def _empty(self, context: Any, size: int) -> int:
        if size < self._placer.smallest:
            return int(self._malloc(context, size))
        return self._placed(context, size, lambda: self._malloc(context, size))

    def _zeros(self, context: Any, count: int, each: int) -> int:
        if count * each < self._placer.smallest:
            return int(self._calloc(context, count, each))
        return self._placed(context, count * each, lambda: self._calloc(context, count, each))

    def _resized(self, context: Any, old: int, size: int) -> int:
        if not old or size < self._placer.smallest or size <= (held := libc.malloc_usable_size(old)):
            return int(self._realloc(context, old, size))
        if new := self._empty(context, size):
            ctypes.memmove(new, old, held)
            self._handler.free(context, old, held)
        return new

    def _placed(self, context: Any, size: int, in_memory: Callable[[], int]) -> int:
        with self._placer.file_for(size) as file:
            if file is None:
                if address := in_memory():
                    self._placer.kept(address, size)
                return address
            address = self._own_mapping(context, size)
            # The ends stay as they are: fresh, and so zero.
            start, length = whole_pages(address, size)
            access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED | _MAP_FIXED
            if libc.mmap(start, length, access, flags, file, 0) == -1:
                raise OSError(_ffi.errno, "the file cannot be mapped")
            return address

    def _own_mapping(self, context: Any, size: int) -> int:
        """It is never touched, and so costs nothing. It grows in steps, since Linux refuses any one request for more
        than the machine's memory."""
        asked = _BEYOND_THE_HEAP
        while (address := int(self._malloc(context, asked))) and not _is_own_mapping(address):
            self._handler.free(context, address, asked)
            if (asked := 2 * asked) > _BEYOND_ANY_HEAP:
                raise MemoryError
        while address and asked < size:
            smaller, address = address, int(self._realloc(context, address, asked := asked + _BEYOND_THE_HEAP))
            if not address:
                self._handler.free(context, smaller, asked)
        if not address:
            raise MemoryError
        return address


def _is_own_mapping(address: int) -> bool:
    """By the word before the block, in which glibc notes its size."""
    word = ctypes.sizeof(ctypes.c_size_t)
    if address % mmap.PAGESIZE != 2 * word:
        return False
    return bool(
        ctypes.c_size_t.from_address(address - word).value == (libc.malloc_usable_size(address) + 2 * word) | _IS_MAPPED
    )


@cache
def _allocator() -> _Allocator:
    """Never freed, since NumPy may still be calling it."""
    return _Allocator()


def _numpys_handler() -> Any:
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    functions = _ffi.cast("uintptr_t *", pointer_in(import_module("numpy._core.multiarray")._ARRAY_API, None))
    capsule = ctypes.PYFUNCTYPE(ctypes.py_object)(functions[_GET_HANDLER])()
    handler = _ffi.cast("Handler *", pointer_in(capsule, b"mem_handler"))
    if (_ffi.string(handler.name), handler.version) != (b"default_allocator", 1):
        raise InputError(f"memory: NumPy {np.__version__} allocates in a way that this Starfed does not know")
    return handler
