"""What the C library does with freed memory. Only glibc is told; each of these holds for the whole process."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_ABOVE_A_CHUNK, _ABOVE_A_BLOCK = 3 * 2**20, 2**24


def give_back_freed_columns() -> None:
    """Left alone, glibc keeps the most that each thread ever held, and a site has a thread for each job. The small
    copies of a sum over chunks are still used again."""
    _set({_M_ARENA_MAX: 1, _M_MMAP_THRESHOLD: _ABOVE_A_CHUNK, _M_TRIM_THRESHOLD: 4 * _ABOVE_A_CHUNK})


def reuse_freed_blocks() -> None:
    """For a process that ends with its job. Otherwise each block of a file is read into fresh pages, which is slow."""
    _set({_M_MMAP_THRESHOLD: _ABOVE_A_BLOCK, _M_TRIM_THRESHOLD: 4 * _ABOVE_A_BLOCK})


def _set(options: dict[int, int]) -> None:
    if platform.libc_ver()[0] == "glibc":
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)
