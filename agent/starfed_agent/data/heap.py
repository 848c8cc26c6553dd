"""Having the C library give a freed column's memory back to the system."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_ABOVE_A_CHUNK = 3 * 2**20


def give_back_freed_columns() -> None:
    """Left alone, glibc keeps the most that each thread ever held, and a site has a thread for each job. The small
    copies of a sum over chunks are still used again."""
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_ARENA_MAX, 1)
        set_option(_M_MMAP_THRESHOLD, _ABOVE_A_CHUNK)
        set_option(_M_TRIM_THRESHOLD, 4 * _ABOVE_A_CHUNK)
