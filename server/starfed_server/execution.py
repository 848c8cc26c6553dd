"""One run on the real network and the real clock."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from starfed_core.base.errors import SiteError
from starfed_core.protocol.envelope import Reply
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.outcome import Ending
from starfed_core.study.study import JobRun
from starfed_proto import codec
from starfed_server import checkpoint
from starfed_server.outputs import documents_of, files_of, write_analysis, write_files
from starfed_server.seats import Seat
from starfed_server.stepping import Event, Stepper

CHECKPOINT_SECONDS, TICK_SECONDS = 2.0, 0.02


class Execution:
    def __init__(self, id: str, run: JobRun, folder: Path, patience: float | None = None) -> None:
        self.run, self.folder, self.name = run, folder, codec.run_name(id, secrets.token_hex(8))
        self._stepper = Stepper(run, patience)
        self.scheduler = self._stepper.scheduler
        self._error: Exception | None = None
        self._ended = asyncio.Event()
        self._saved_at, self._saved_costs = time.monotonic(), (0, 0)
        self._seats: dict[str, Seat] = {}
        self._written: dict[str, str] = {}
        self._began = time.monotonic() - run.counts.total.seconds

    def joined(self, seat: Seat) -> None:
        hello = codec.encode_hello(seat.contact.hello)
        joining = Event("joined by files" if seat.contact.is_by_files else "joined", seat.site, data=hello)
        self._do(partial(self._take_seat, seat, joining))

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
        self._do(partial(self._stop, ending))

    async def play(self) -> Ending:
        """Raises what the run raised."""
        while not self._ended.is_set():
            self._note(Event("time"))
            self._do(self._save_if_due)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(TICK_SECONDS):
                    await self._ended.wait()
        if self._error or self.scheduler.ending is None:
            raise self._error or AssertionError
        return self.scheduler.ending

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

    def _do(self, task: Callable[[], None]) -> None:
        """At once, since a thread would add a third to the time of a short round."""
        if self._ended.is_set():
            return
        try:
            task()
        except Exception as error:  # gRPC would swallow it; `play` raises it again
            self._error = error
        if self._error or self.scheduler.ending:
            self._ended.set()

    def _note(self, event: Event) -> None:
        self._do(lambda: self._step(event))

    def _save_if_due(self) -> None:
        costs = self.run.counts.total.rounds, self.run.counts.total.signals
        if time.monotonic() > self._saved_at + CHECKPOINT_SECONDS and costs != self._saved_costs:
            self._saved_at, self._saved_costs = time.monotonic(), costs
            self.save()

    def _take_seat(self, seat: Seat, joining: Event) -> None:
        self._seats[seat.site] = seat
        self._step(joining)

    def _stop(self, ending: Ending) -> None:
        self._stepper.apply(Event("time", now=self._now()))
        self.scheduler.stop(ending)

    def _step(self, event: Event) -> None:
        event.now = self._now()
        for name, request in self._applied(event):
            if name in self._seats and not self.scheduler.ending:
                self._ask(self._seats[name], request)

    def _applied(self, event: Event) -> list[tuple[str, bytes]]:
        return self._stepper.apply(event)

    def _ask(self, seat: Seat, request: bytes) -> None:
        seat.ask(request)
