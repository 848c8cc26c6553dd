"""Chunks on the site's own Dask cluster. The site keeps its rows, and sends again any that a worker loses."""

import contextlib
import logging
import pkgutil
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from starfed_agent.large.sums import Answers, Chunks, Question
from starfed_core.base.errors import Outage, missing_extra
from starfed_core.base.version import VERSION

log = logging.getLogger("starfed")

_WAIT_SECONDS = 10
_MOST_LOSSES = 5
"""Of one chunk in a row, which then probably kills its workers."""


class Cluster:
    def __init__(self, address: str, chunk_bytes: int) -> None:
        try:
            import distributed
        except ImportError:
            raise missing_extra("dask", "the key dask") from None
        self._address, self.chunk_bytes, self._dask = address, chunk_bytes, distributed
        self._connected: Any = None
        self._checked: set[str] = set()
        self._lock = threading.Lock()

    def holding(self, chunks: Chunks) -> Answers:
        return partial(self._answers, chunks, {})

    def check(self) -> None:
        with self._reached() as client:
            self._check_workers(client)

    def close(self) -> None:
        client, self._connected = self._connected, None
        with contextlib.suppress(OSError):
            if client:
                client.close(timeout=1)

    def _answers(self, chunks: Chunks, held: dict[int, Any], question: Question) -> Iterator[Any]:
        """`held` has the chunks that are at the workers. They go when it does."""
        done = losses = 0
        while done < len(chunks):
            with self._reached() as client:
                try:
                    for future in self._submitted(client, chunks, held, question, done):
                        yield future.result()
                        done, losses = done + 1, 0
                except CancelledError, self._dask.KilledWorker:
                    held.pop(done, None)
                    if (losses := losses + 1) > _MOST_LOSSES:
                        raise self._outage("its workers keep dying; they may lack the memory") from None
                    log.warning("a Dask worker is lost; its rows go to the others")

    def _submitted(
        self, client: Any, chunks: Chunks, held: dict[int, Any], question: Question, first: int
    ) -> list[Any]:
        self._check_workers(client)
        for number in range(first, len(chunks)):
            if number not in held or held[number].client is not client or held[number].status != "finished":
                (held[number],) = client.scatter([chunks[number]], hash=False, timeout=_WAIT_SECONDS)
        return [client.submit(Question.of, question, held[number], pure=False) for number in range(first, len(chunks))]

    @contextlib.contextmanager
    def _reached(self) -> Iterator[Any]:
        try:
            with self._lock:
                if self._connected is None or self._connected.status != "running":
                    self.close()
                    self._connected = self._connection()
                client = self._connected
            yield client
        except (OSError, self._dask.client.ClosedClientError) as error:
            raise self._outage(str(error)[:300]) from None

    def _connection(self) -> Any:
        try:
            return self._dask.Client(self._address, timeout=_WAIT_SECONDS, set_as_default=False)
        except (TypeError, ValueError, RuntimeError) as error:  # its TLS settings
            raise self._outage(str(error)[:300]) from None

    def _check_workers(self, client: Any) -> None:
        """Another version might sum by other rules."""
        if not (workers := set(client.nthreads())):
            raise self._outage("it has no worker")
        if new := sorted(workers - self._checked):
            found = client.run(pkgutil.resolve_name, "starfed:__version__", workers=new, on_error="return")
            for worker, version in found.items():
                if version == VERSION:
                    self._checked.add(worker)
                elif not isinstance(version, OSError):  # it has just left
                    raise self._outage(f"the worker at {worker} needs Starfed {VERSION}, as here")

    def _outage(self, cause: str) -> Outage:
        return Outage("its cluster cannot be used", f"{self._address}: {cause}")
