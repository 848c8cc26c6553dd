"""What a hub does whether it has one job or many: it listens, and plays a job from its checkpoint to its ending."""

import contextlib
import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc

from starfed_core.analyses.base import RunState
from starfed_core.base.errors import DATA_CHANGED, SiteError
from starfed_core.runtime.outcome import Ending
from starfed_core.study.study import JobRun
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.storage import own_folder
from starfed_proto.study import OfferedJobs
from starfed_proto.threads import in_thread
from starfed_server import checkpoint, journal
from starfed_server.execution import Execution
from starfed_server.listening import listening
from starfed_server.outsiders import Revocations
from starfed_server.seats import OpenRun
from starfed_server.signals import catch_signals
from starfed_server.switchboard import Switchboard

log = logging.getLogger("starfed")
_MOST_FRESH_STARTS = 3


@dataclass
class JobHost(ABC):
    folder: Path
    names: list[str]
    address: Address
    bundle: Bundle | None = None
    metrics: Address | None = None
    on_listening: Callable[[Address], None] = lambda address: None

    @abstractmethod
    def status(self) -> dict[str, Any]: ...

    @abstractmethod
    def _offered(self, site: str) -> OfferedJobs: ...

    @abstractmethod
    def _execution_of(self, id: str) -> Execution:
        """From where the job was left. It is called in a thread."""

    def _may_start_afresh(self, site: str) -> bool:
        """A site that comes back with a newer file has accepted the job for that file."""
        return True

    @contextlib.contextmanager
    def _opened(self, needs_standing: bool) -> Iterator[None]:
        with own_folder(self.folder), catch_signals() as self._signals:
            self._board, self._fresh_starts = Switchboard(self.names, self._offered, needs_standing), Counter[str]()
            self._executions: dict[str, Execution] = {}
            yield

    @contextlib.asynccontextmanager
    async def _listening(
        self,
        *services: grpc.GenericRpcHandler,
        former_sites: Collection[str] = (),
        revocations: Revocations | None = None,
    ) -> AsyncIterator[None]:
        if self.bundle:
            from starfed_server.admission import Admission  # cryptography is slow to import

            self._board.admission = Admission(self.bundle, self.names, former_sites, revocations)
        async with listening(self.address, self.bundle, self._board, self.status, self.metrics, services) as bound:
            self.on_listening(bound)
            yield

    async def _begin(self, id: str) -> None:
        self._executions[id] = await in_thread(self._execution_of, id)

    async def _play(self, id: str) -> Ending:
        """Of a job that has begun. Each site is asked as soon as it has accepted, whoever else is there."""
        while True:
            execution = self._executions[id]
            self._board.open(OpenRun(id, execution.name, set(execution.run.names), execution))
            try:
                return await execution.play()
            except SiteError as error:
                self._fresh_starts[id] += 1
                has_changed = error.cause == DATA_CHANGED and self._fresh_starts[id] <= _MOST_FRESH_STARTS
                if not (has_changed and self._may_start_afresh(error.site)):
                    raise
                log.info("job %s starts again, since the data at site %r has changed", id, error.site)
            finally:
                self._board.close(id)
            journal.remove(execution.folder)
            checkpoint.remove(execution.folder)
            await self._begin(id)


def resume(id: str, run: JobRun, state: RunState | None) -> None:
    run.name_run(id)
    if state:
        run.resume(state)
        if not run.is_over:
            log.info("resuming from the checkpoint at round %d of job %s", state.counts.total.rounds, id)
