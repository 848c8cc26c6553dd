"""A run among others. It computes in a thread of its own, and so holds nothing up."""

import asyncio
import contextlib
import logging
import math
import queue
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from starfed_core.base.errors import InputError
from starfed_core.runtime.outcome import Ending
from starfed_core.study.study import JobRun
from starfed_proto.threads import in_thread
from starfed_server.execution import Execution
from starfed_server.journal import Journal
from starfed_server.seats import Seat
from starfed_server.stepping import Event

log = logging.getLogger("starfed")
_SHORTEST_WAIT, _LONGEST_WAIT = 0.001, 2.0
_SET_ASIDE = Ending("incomplete", "it goes on when the hub does", resumable=True)


class ExecutionAtHub(Execution):
    """The event loop only tells it of events and reads its status. Nobody is there to start it again, so it outlasts a
    full disk. The hub minds the patience for it."""

    def __init__(self, id: str, run: JobRun, folder: Path) -> None:
        super().__init__(id, run, folder, math.inf)
        self._tasks = queue.SimpleQueue[Callable[[], None]]()
        self._journal: Journal | None = None
        self._has_warned = False

    def keep_journal(self, resumed_from: bytes) -> None:
        self._journal = Journal.new(self.folder, self.run.identity, self.name, resumed_from)

    def replay(self, journal: Journal) -> bool:
        """If it fails, this run is of no further use."""
        if (now := journal.replay(self._stepper)) is None:
            return False
        self._journal, self.name, self._began = journal, journal.beginning.run, time.monotonic() - now
        for name, joining in list(self._stepper.present.items()):
            if joining.kind != "joined by files" and not self.scheduler.ending:
                self._applied(Event("left", name, now))
        return True

    async def play(self) -> Ending:
        self._loop = asyncio.get_running_loop()
        return await in_thread(self._work, on_cancel=partial(self.stop, _SET_ASIDE))

    def save(self, ending: Ending | None = None) -> None:
        try:
            super().save(ending)
        except (InputError, OSError) as error:
            if not self._has_warned:
                log.warning("%s; the job goes on without a new checkpoint", error)
            self._has_warned = True

    def _do(self, task: Callable[[], None]) -> None:
        self._tasks.put(task)

    def _work(self) -> Ending:
        self._step(Event("time"))
        while self.scheduler.ending is None:
            wait = self.scheduler.wake_time() - self._now()
            try:
                task = self._tasks.get(timeout=min(max(wait, _SHORTEST_WAIT), _LONGEST_WAIT))
            except queue.Empty:
                task = partial(self._step, Event("time")) if wait < _LONGEST_WAIT else self._write_journal
            task()
            self._save_if_due()
        if self.scheduler.ending is _SET_ASIDE:
            self.save()
        return self.scheduler.ending

    def _take_seat(self, seat: Seat, joining: Event) -> None:
        known = self._stepper.present.get(seat.site)
        if not (seat.contact.is_by_files and known and (known.kind, known.data) == (joining.kind, joining.data)):
            return super()._take_seat(seat, joining)
        self._seats[seat.site] = seat
        if waiting := self._stepper.in_files.get(seat.site):  # from before a restart, and still on its way
            self._ask(seat, waiting[1])

    def _applied(self, event: Event) -> list[tuple[str, bytes]]:
        """On disk before its requests leave."""
        sent = super()._applied(event)
        if self._journal:
            self._journal.add(event, sent)
        self._write_journal()
        return sent

    def _write_journal(self) -> None:
        if self._journal:
            self._journal.write()

    def _ask(self, seat: Seat, request: bytes) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended during a long step
            self._loop.call_soon_threadsafe(seat.ask, request)
