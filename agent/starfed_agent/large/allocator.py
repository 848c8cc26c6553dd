"""A say in where NumPy's large arrays lie, through the table of functions by which it allocates them (NEP 49).

Only allocating is taken over. Freeing stays NumPy's, since it may happen while an exception is under way, when no
Python can run. For that reason NumPy's `PyDataMem_SetHandler` would not spare the blocks of `file_blocks.py`, short of
a compiled extension; and its handler would be missing in each new thread.
"""

import contextlib
import ctypes
import mmap
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import import_module
from typing import IO, Any, Protocol

import numpy as np

from starfed_agent.large.file_blocks import FileBlocks, ffi, is_glibcs, libc
from starfed_core.base.errors import InputError

_DECLARATIONS = """
    typedef struct {
        char name[127];
        uint8_t version;
        uintptr_t context;
        uintptr_t (*malloc)(uintptr_t, size_t);
        uintptr_t (*calloc)(uintptr_t, size_t, size_t);
        uintptr_t (*realloc)(uintptr_t, uintptr_t, size_t);
        void (*free)(uintptr_t, uintptr_t, size_t);
    } Handler;
"""
_GET_HANDLER = 305
"""Its place in NumPy's C interface, which never changes."""
_TRIED_BYTES = 2**16
_OTHER_ALLOCATOR = "memory needs glibc's own allocator; unset LD_PRELOAD, GLIBC_TUNABLES, PYTHONMALLOC or PYTHONDEVMODE"

ffi.cdef(_DECLARATIONS)
blocks = FileBlocks()


class Placer(Protocol):
    smallest: int
    """It is not asked about smaller arrays."""

    def file_for(self, size: int) -> contextlib.AbstractContextManager[int | None]:
        """The descriptor of a file of so many zeros, or None for memory."""

    def attend(self) -> None:
        """A smaller array is being made, so some thread is at work."""

    def kept(self, address: int, size: int) -> None:
        """A block has been given in memory."""

    def failed(self, error: BaseException) -> None:
        """NumPy raises `MemoryError` in its place."""


def try_out(file: IO[bytes]) -> None:
    """Before any row depends on it: NumPy must allocate by glibc, and free a block that lies in such a file."""
    handler, size = _numpys_handler(), _TRIED_BYTES

    def give_back(address: int) -> None:
        handler.free(handler.context, address, sys.maxsize)

    try:
        if not is_glibcs(partial(_allocator().malloc, handler.context), give_back):
            raise MemoryError
        file.truncate(size + mmap.PAGESIZE)
        give_back(address := blocks.new(file.fileno(), size))
        if blocks.size_at(address) is not None:
            raise MemoryError
    except MemoryError:
        raise InputError(_OTHER_ALLOCATOR) from None
    except OSError as error:
        raise InputError(f"memory cannot be kept on this system: {error.strerror}") from None
    blocks.forget_freed()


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


class _Allocator:
    _placer: Placer
    """The latest. It stays when none is left, since another thread may be within one of these functions."""

    def __init__(self) -> None:
        self._handler = handler = _numpys_handler()
        self._plain = handler.malloc, handler.calloc, handler.realloc
        self.malloc, self._calloc, self._realloc = map(_under_the_lock, self._plain)
        self._own = [
            ffi.callback(ffi.typeof(plain), own, onerror=self._failed)
            for plain, own in zip(self._plain, (self._empty, self._zeros, self._resized), strict=True)
        ]
        self.placers: list[Placer] = []

    def install(self) -> None:
        handler, functions = self._handler, self._own if self.placers else self._plain
        self._placer = self.placers[-1] if self.placers else self._placer
        handler.malloc, handler.calloc, _ = functions
        handler.realloc = self._own[-1]  # arrays in files may outlast every placer

    def _failed(self, kind: object, error: BaseException, traceback: object) -> None:
        self._placer.failed(error)

    def _empty(self, context: int, size: int) -> int:
        if size < self._placer.smallest:
            self._placer.attend()
            return int(self.malloc(context, size))
        return self._placed(size, lambda: self.malloc(context, size))

    def _zeros(self, context: int, count: int, each: int) -> int:
        if count * each < self._placer.smallest:
            self._placer.attend()
            return int(self._calloc(context, count, each))
        return self._placed(count * each, lambda: self._calloc(context, count, each))

    def _resized(self, context: int, old: int, size: int) -> int:
        if (held := blocks.size_at(old)) is None and not (old and self.placers and size >= self._placer.smallest):
            return int(self._realloc(context, old, size))
        held = held or libc.malloc_usable_size(old)
        if new := (self._empty if self.placers else self.malloc)(context, size):
            ctypes.memmove(new, old, min(held, size))
            libc.free(old)
        return int(new)

    def _placed(self, size: int, in_memory: Callable[[], int]) -> int:
        with self._placer.file_for(size + mmap.PAGESIZE) as file:
            if file is not None:
                return blocks.new(file, size)
        if address := in_memory():
            self._placer.kept(address, size)
        return address


@cache
def _allocator() -> _Allocator:
    """Never freed, since NumPy may still be calling it."""
    return _Allocator()


def _under_the_lock(function: Any) -> Any:
    """NumPy's cache of small blocks counts on the interpreter's lock, which a call through cffi would release."""
    kind = ctypes.PYFUNCTYPE(ctypes.c_size_t, *[ctypes.c_size_t] * len(ffi.typeof(function).args))
    return kind(int(ffi.cast("uintptr_t", function)))


def _numpys_handler() -> Any:
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    functions = ffi.cast("uintptr_t *", pointer_in(import_module("numpy._core.multiarray")._ARRAY_API, None))
    capsule = ctypes.PYFUNCTYPE(ctypes.py_object)(functions[_GET_HANDLER])()
    handler = ffi.cast("Handler *", pointer_in(capsule, b"mem_handler"))
    if (ffi.string(handler.name), handler.version) != (b"default_allocator", 1):
        raise InputError(f"memory: NumPy {np.__version__} allocates in a way that this Starfed does not know")
    return handler
