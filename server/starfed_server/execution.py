"""One run on the real network and the real clock. It computes in a thread of its own, and so holds nothing up."""

import asyncio
import contextlib
import logging
import math
import queue
import secrets
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from starfed_core.base.errors import InputError, SiteError
from starfed_core.protocol.envelope import Reply
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.outcome import Ending
from starfed_core.study.study import JobRun
from starfed_proto import codec
from starfed_proto.threads import in_thread
from starfed_server import checkpoint
from starfed_server.journal import Journal
from starfed_server.outputs import documents_of, files_of, write_analysis, write_files
from starfed_server.seats import Seat
from starfed_server.stepping import Event, Stepper

log = logging.getLogger("starfed")
CHECKPOINT_SECONDS, TICK_SECONDS = 2.0, 0.02
_SHORTEST_WAIT, _LONGEST_WAIT = 0.001, 2.0
_SET_ASIDE = Ending("incomplete", "it goes on when the hub does", resumable=True)


class Execution:
    """The event loop tells it of events and reads its status. While it plays, all else is its thread's."""

    def __init__(self, id: str, run: JobRun, folder: Path, patience: float | None = None) -> None:
        self.run, self.folder, self.name = run, folder, codec.run_name(id, secrets.token_hex(8))
        self._stepper = Stepper(run, patience)
        self.scheduler = self._stepper.scheduler
        self._tasks = queue.SimpleQueue[Callable[[], None]]()
        self._seats: dict[str, Seat] = {}
        self._written: dict[str, str] = {}
        self._began = time.monotonic() - run.counts.total.seconds

    def joined(self, seat: Seat) -> None:
        self._tasks.put(partial(self._take_seat, seat))

    def left(self, name: str) -> None:
        self._note(Event("left", name))

    def replied(self, name: str, reply: Reply, data: bytes) -> None:
        self._note(Event("replied", name, data=data, reply=reply))

    def progressed(self, name: str) -> None:
        self._note(Event("progressed", name))

    def garbled(self, name: str, cause: str) -> None:
        self._note(Event("garbled", name, cause=cause))

    def refused(self, error: SiteError) -> None:
        self._note(Event("refused", error.site, cause=str(error).removeprefix(f"site {error.site!r}: ")))

    def stayed_away(self, name: str, patience: float) -> None:
        """It has no effect while the run does not need that site."""
        self._note(Event("stayed away", name, cause=repr(patience)))

    def stop(self, ending: Ending) -> None:
        self._tasks.put(partial(self._stop, ending))

    async def play(self) -> Ending:
        """Raises what the run raised."""
        self._loop = asyncio.get_running_loop()
        return await in_thread(self._work, on_cancel=partial(self.stop, _SET_ASIDE))

    def save(self, ending: Ending | None = None) -> None:
        """A study's analyses are written as they end, and its checkpoint names their files."""
        if self.run.is_over or not (snapshot := self.run.snapshot()).fingerprints:
            return
        for name, state in snapshot.analyses.items():
            if state.outputs and name not in self._written:
                write_analysis(self.folder / name, files := documents_of(state.outputs))
                self._written[name] = checkpoint.digest_of_files(files)
        checkpoint.save(self.folder, snapshot, ending, self._written)

    def write_outputs(self, ending: Ending) -> Outputs:
        self.save()  # so that a failure to write the outputs loses nothing
        outputs = self.run.outputs(ending)
        write_files(self.folder, files_of(outputs))
        self.save(ending)
        return outputs

    def status(self) -> dict[str, Any]:
        run, ending, total = self.run, self.scheduler.ending, self.run.counts.total
        return {
            "phase": ending.status if ending else self.scheduler.phase,
            "method": run.job.method.name,
            "objective": run.progress.objective,
            "gap": run.progress.gap,
            **{name: getattr(total, name) for name in ("rounds", "signals", "bytes_up", "bytes_down")},
            "seconds": total.seconds if ending else self._now(),
            "awaited": [] if ending else self.scheduler.awaited(),
            "rounds_by_agent": {name: tally.rounds for name, tally in zip(run.names, run.counts.agents, strict=True)},
        }

    def _now(self) -> float:
        return time.monotonic() - self._began

    def _note(self, event: Event) -> None:
        self._tasks.put(lambda: self._step(event))

    def _work(self) -> Ending:
        saved_at, saved = time.monotonic(), self._costs()
        self._step(Event("time"))
        while self.scheduler.ending is None:
            wait = self.scheduler.wake_time() - self._now()
            try:
                task = self._tasks.get(timeout=min(max(wait, _SHORTEST_WAIT), _LONGEST_WAIT))
            except queue.Empty:
                task = partial(self._step, Event("time")) if wait < _LONGEST_WAIT else self._rest
            task()
            if time.monotonic() > saved_at + CHECKPOINT_SECONDS and self._costs() != saved:
                saved_at, saved = time.monotonic(), self._costs()
                self.save()
        if self.scheduler.ending is _SET_ASIDE:
            self._leave_off()
        return self.scheduler.ending

    def _leave_off(self) -> None:
        return

    def _costs(self) -> tuple[int, int]:
        return self.run.counts.total.rounds, self.run.counts.total.signals

    def _rest(self) -> None:
        return

    def _take_seat(self, seat: Seat) -> None:
        self._seats[seat.site], hello = seat, codec.encode_hello(seat.contact.hello)
        event = Event("joined by files" if seat.contact.is_by_files else "joined", seat.site, data=hello)
        known = self._stepper.present.get(seat.site)
        if not (seat.contact.is_by_files and known and (known.kind, known.data) == (event.kind, hello)):
            self._step(event)
        elif waiting := self._stepper.in_files.get(seat.site):  # from before a restart, and still on its way
            self._send([(seat.site, waiting[1])])

    def _stop(self, ending: Ending) -> None:
        self._stepper.apply(Event("time", now=self._now()))
        self.scheduler.stop(ending)

    def _step(self, event: Event) -> None:
        event.now = self._now()
        self._send(self._applied(event))

    def _applied(self, event: Event) -> list[tuple[str, bytes]]:
        return self._stepper.apply(event)

    def _send(self, requests: list[tuple[str, bytes]]) -> None:
        def hand_over() -> None:
            for seat, request in seated:
                seat.ask(request)

        seated = [(self._seats[name], request) for name, request in requests if name in self._seats]
        if seated and not self.scheduler.ending:
            with contextlib.suppress(RuntimeError):  # the loop has ended during a long step
                self._loop.call_soon_threadsafe(hand_over)


class ExecutionAtHub(Execution):
    """Nobody is there to start it again, so it outlasts a full disk. The hub minds the patience for it."""

    def __init__(self, id: str, run: JobRun, folder: Path) -> None:
        super().__init__(id, run, folder, math.inf)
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

    def save(self, ending: Ending | None = None) -> None:
        try:
            super().save(ending)
        except (InputError, OSError) as error:
            if not self._has_warned:
                log.warning("%s; the job goes on without a new checkpoint", error)
            self._has_warned = True

    def _applied(self, event: Event) -> list[tuple[str, bytes]]:
        """On disk before its requests leave."""
        sent = super()._applied(event)
        if self._journal:
            self._journal.add(event, sent)
            self._journal.write()
        return sent

    def _leave_off(self) -> None:
        self.save()

    def _rest(self) -> None:
        if self._journal:
            self._journal.write()
