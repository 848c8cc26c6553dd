"""Whether a fit would fit in the site's memory, worked out before anything large is allocated."""

import contextlib
import math
import os
import sys
from pathlib import Path

from starfed_agent.data.room import room
from starfed_agent.guards.exposure import Exposure
from starfed_core.base.errors import InputError

GIGABYTE = 10**9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SPARSE_ENTRY, _NUMBER = 12, 8


def check_memory(what: str, needed: float, allowed: float | None) -> None:
    if needed > (left := min(allowed or math.inf, _memory_of_process())):
        raise InputError(
            f"{what} would need about {needed / GIGABYTE:.2g} GB of memory here, and the site has "
            f"{left / GIGABYTE:.2g} GB for it; use fewer terms or levels"
        )


def bytes_needed(exposure: Exposure, width: int, dense_copies: int) -> float:
    """For the design alone. It is a lower bound, so that no job is refused that could have run."""
    by_row = min(_NUMBER * width, _SPARSE_ENTRY * len(exposure.terms)) + dense_copies * _NUMBER * width
    return float(len(exposure.rows) * by_row)


def _memory_of_process() -> float:
    """The least of the machine's memory, its container's, and what the process's own limit leaves."""
    if sys.platform == "win32" or room():  # under a limit of its own, a site's arrays go to disk
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    found = [page * os.sysconf("SC_PHYS_PAGES"), *filter(None, map(_number_in, _CONTAINER_LIMITS))]
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        found.append(max(cap - page * _number_in("/proc/self/statm"), 0))
    return min(found)


def _number_in(path: str) -> int:
    with contextlib.suppress(OSError, ValueError, IndexError):
        return int(Path(path).read_text().split()[0])
    return 0
