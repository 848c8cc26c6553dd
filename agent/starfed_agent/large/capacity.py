"""What a site's file says about its machine: `memory`, `scratch` and `dask`."""

import contextlib
import logging
import platform
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from threadpoolctl import threadpool_limits

from starfed_agent.data.room import LEAST_KEPT
from starfed_agent.large.cluster import Cluster
from starfed_agent.large.cores import Cores
from starfed_agent.large.scratch import Scratch, with_true_causes
from starfed_agent.large.sums import in_chunks
from starfed_core.base.errors import InputError
from starfed_proto.endpoint import Address

log = logging.getLogger("starfed")

_SIZE = re.compile(r"([0-9]{1,15}(?:\.[0-9]+)?) ?([kmgt])(i?)b", re.IGNORECASE)
_SCHEDULER = re.compile(r"(tcp|tls)://([\w.-]+|\[[0-9a-fA-F:]+\]):([0-9]{1,5})", re.ASCII)
_CHUNKS_IN_LIMIT, _CLUSTER_CHUNK_BYTES = 32, 2**25


def bytes_in(size: object) -> int:
    if not (found := _SIZE.fullmatch(size.strip()) if isinstance(size, str) else None) or float(found[1]) == 0:
        raise ValueError('write a size with its unit, in quotes, such as "1GB", "750MB" or "2GiB"')
    return max(int(float(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2].lower()) + 1)), 1)


def check_scheduler(text: str, is_insecure: bool) -> None:
    if not (found := _SCHEDULER.fullmatch(text)) or not 0 < int(found[3]) < 2**16:
        raise ValueError("dask takes a scheduler's address, such as tls://dask.example.org:8786")
    if found[1] == "tcp" and not (is_insecure or Address(found[2].strip("[]"), int(found[3])).is_loopback):
        raise ValueError("dask would send rows to another machine in plain text; use tls://, or set insecure = true")


@dataclass(frozen=True)
class Capacity:
    memory: int | None
    scratch: Scratch
    scheduler: str | None

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """By the whole process."""
        with contextlib.ExitStack() as stack:
            if self.cluster:
                stack.callback(self.cluster.close)
            if self.memory:
                stack.enter_context(self._paged(self.memory))
                stack.enter_context(threadpool_limits(1))  # the chunks have the cores
                stack.enter_context(with_true_causes())
            yield

    def _paged(self, limit: int) -> contextlib.AbstractContextManager[None]:
        if platform.libc_ver()[0] != "glibc":
            raise InputError("memory needs Linux with glibc; elsewhere, run the site in Starfed's container")
        from starfed_agent.large.paging import paged

        self.scratch.prepare()
        if limit < LEAST_KEPT:
            log.warning("memory: Python and its libraries may take the site up to %d MB", LEAST_KEPT // 10**6)
        return paged(limit, self.scratch)

    def in_chunks(self, holding: Any) -> Any:
        return in_chunks(holding, workers) if (workers := self.cluster or self._cores) else holding

    @cached_property
    def cluster(self) -> Cluster | None:
        size = min(self.memory // _CHUNKS_IN_LIMIT, _CLUSTER_CHUNK_BYTES) if self.memory else _CLUSTER_CHUNK_BYTES
        return Cluster(self.scheduler, size) if self.scheduler else None

    @cached_property
    def _cores(self) -> Cores | None:
        return Cores(self.memory) if self.memory else None
