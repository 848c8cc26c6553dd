"""A benchmark's trials on a Dask cluster."""

import contextlib
import logging
import pkgutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from starfed_core.base.errors import InputError, missing_extra
from starfed_core.base.version import VERSION

log = logging.getLogger("starfed")

Record = dict[str, Any]
Task = tuple[Callable[..., Record], tuple[Any, ...]]
Pool = Callable[[dict[str, Task]], Iterator[tuple[str, Record]]]

_CONNECT_SECONDS, _LOOK_SECONDS, _REMINDER_SECONDS = 10, 1.0, 30.0


@contextlib.contextmanager
def dask_pool(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise missing_extra("dask", "--scheduler") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: cannot reach {address}: {error}") from None
    cluster = _Cluster(client, address)

    def pool(tasks: dict[str, Task]) -> Iterator[tuple[str, Record]]:
        try:
            yield from cluster.run(tasks)
        except OSError, CancelledError, distributed.client.ClosedClientError:
            raise cluster.lost() from None
        except distributed.KilledWorker:
            raise InputError("--scheduler: a run keeps killing its worker, which may lack the memory for it") from None

    # Dask logs a traceback for a lost connection, which the error above explains already.
    level = (own_log := logging.getLogger("distributed.client")).level
    own_log.setLevel(logging.CRITICAL)
    try:
        yield pool
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=_LOOK_SECONDS)
        own_log.setLevel(level)


class _Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._checked: set[str] = set()
        self._reminded = -_REMINDER_SECONDS

    def lost(self) -> InputError:
        return InputError(
            f"--scheduler: the scheduler at {self._address} is gone; the finished runs "
            "are kept, and the same command resumes"
        )

    def run(self, tasks: dict[str, Task]) -> Iterator[tuple[str, Record]]:
        if tasks:
            self._check_version("the scheduler", self._on_scheduler())
            self._look_at_workers()
        keys = {
            self._client.submit(function, *arguments, pure=False): key for key, (function, arguments) in tasks.items()
        }
        looked = time.monotonic()
        while keys:
            if not (done := [future for future in keys if future.done()]):
                time.sleep(0.05)
            # A worker of another version may have joined, and its result must not be kept.
            if done or time.monotonic() > looked + _LOOK_SECONDS:
                self._look_at_workers()
                looked = time.monotonic()
            yield from ((keys.pop(future), future.result()) for future in done)

    def _on_scheduler(self) -> object:
        """It unpickles each task too."""
        try:
            return self._client.run_on_scheduler(pkgutil.resolve_name, "starfed:__version__")
        except ImportError as error:
            return error

    def _look_at_workers(self) -> None:
        if self._client.status != "running":
            raise self.lost()
        if not (workers := set(self._client.nthreads())) and time.monotonic() > self._reminded + _REMINDER_SECONDS:
            self._reminded = time.monotonic()
            log.info("the scheduler at %s has no worker; waiting for one", self._address)
        if new := sorted(workers - self._checked):
            found = self._client.run(pkgutil.resolve_name, "starfed:__version__", workers=new, on_error="return")
            for worker, version in found.items():
                if not isinstance(version, OSError):  # it has just left
                    self._check_version(f"the worker at {worker}", version)
            self._checked.update(new)

    def _check_version(self, who: str, version: object) -> None:
        if version != VERSION:
            has = f"Starfed {version}" if isinstance(version, str) else "no Starfed that it can import"
            raise InputError(f"--scheduler: {who} has {has}; install {VERSION} there, as here")
