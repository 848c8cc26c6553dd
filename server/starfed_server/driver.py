"""The server of one job."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from starfed_core.base.errors import InputError, SiteError
from starfed_core.job.tables import Job
from starfed_core.run.coordinator import Coordinator
from starfed_core.run.responder import DATA_CHANGED
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.solvers.problems.server_data import Constraint, Labels
from starfed_proto.channel import run_async
from starfed_proto.codec import Finish
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.storage import own_folder, write_atomically
from starfed_proto.study import Ended, OfferedJobs, Proposal
from starfed_server import checkpoint
from starfed_server.execution import TICK_SECONDS, Execution
from starfed_server.listening import listening
from starfed_server.outputs import Outputs
from starfed_server.signals import catch_signals
from starfed_server.switchboard import Switchboard

log = logging.getLogger("starfed")
FAREWELL_SECONDS, _STATUS_SECONDS = 6.0, 0.25
_MOST_FRESH_STARTS = 3
_RUN_NUMBER = "private-run"
OPERATOR = "the server's operator"
"""The analyst of a job that nobody submitted. No certificate can have this name."""


@dataclass
class Server:
    job: Job
    names: list[str]
    server_data: Labels | Constraint | None
    folder: Path
    address: Address
    bundle: Bundle | None = None
    metrics: Address | None = None
    local_files: str | None = None
    """Set where one user holds all files, to a digest of them. A checkpoint that does not fit is then passed over."""
    linger: float = FAREWELL_SECONDS
    """How long to stay at the end for agents that have not heard of it."""
    on_listening: Callable[[Address], None] = lambda address: None
    on_status: Callable[[dict[str, Any]], None] = lambda status: None

    def serve(self) -> Outputs | None:
        """None if the folder holds this very run, already converged."""
        return run_async(self.serve_async())

    async def serve_async(self) -> Outputs | None:
        with own_folder(self.folder), catch_signals() as self._signals:
            run, self._shown = self._resume(), time.monotonic()
            self._offer = Proposal.of("fit", OPERATOR, self.names, self.job).offered_as(self._run_number())
            self._offered, self._undecided = OfferedJobs(offers=[self._offer]), set[str]()
            self._board = Switchboard(self.names, lambda name: self._offered, needs_standing=False)
            self._begin(run)
            async with listening(self.address, self.bundle, self._board, self._status, self.metrics) as bound:
                self.on_listening(bound)
                try:
                    outputs = await (self._confirm() if run.is_over else self._run())
                except InputError as error:
                    # Once training has begun the run can be resumed, so the agents stay.
                    if run.is_over or not self._coordinator.snapshot().fingerprints:
                        self._refuse(error)
                        await self._see_off()
                    raise
                await self._see_off()
                return outputs

    def _run_number(self) -> int:
        """A private run that resumes under the same number is charged nothing for what it has had already."""
        if not self.job.privacy.epsilon:
            return 1
        with contextlib.suppress(OSError, ValueError):
            return abs(int((self.folder / _RUN_NUMBER).read_text())) % 10**12
        write_atomically(self.folder / _RUN_NUMBER, str(number := secrets.randbelow(10**9)).encode())
        return number

    def _begin(self, run: Coordinator) -> None:
        run.fit.run_name = self._offer.id if self.job.privacy.epsilon else ""
        self._coordinator, self._execution = run, Execution(run, self._board, self.folder)
        self._board.give_turn(self._offer.id, self._execution, self.names)

    def _status(self) -> dict[str, Any]:
        return self._execution.status()

    def _resume(self) -> Coordinator:
        fresh = Coordinator(self.job, self.names, self.server_data)
        identity = fresh.identity = fresh.identity + (self.local_files or "")
        stored = checkpoint.load(self.folder)
        if stored is None or not stored[0].fingerprints:
            return fresh
        snapshot, ending = stored
        is_same = checkpoint.belongs_to(snapshot, fresh)
        if self.local_files and (not is_same or (ending and not ending.resumable)):
            return fresh
        if not is_same:
            raise InputError(f"{self.folder} holds the checkpoint of a different job; use another --out, or remove it")
        has_outputs = all((self.folder / name).exists() for name in ("model.json", "result.json"))
        run = Coordinator(self.job, self.names, self.server_data, snapshot)
        run.identity, run.is_over = identity, ending == CERTIFIED and has_outputs
        if not run.is_over:
            log.info("resuming from the checkpoint at round %d", snapshot.counts.total.rounds)
        return run

    async def _confirm(self) -> None:
        """The agents of a finished run may be gone, but those that come must hold the data that it was fitted to."""
        deadline = time.monotonic() + FAREWELL_SECONDS

        def until_deadline() -> None:
            if time.monotonic() > deadline:
                self._execution.stop(CERTIFIED)

        await self._execution.play(until_deadline)
        self._dismiss(CERTIFIED, self._stored_fit())

    def _stored_fit(self) -> str:
        """By it a column site knows whether it still has its coefficients."""
        try:
            return Outputs.read({name: (self.folder / name).read_bytes() for name in ("model.json", "result.json")}).fit
        except (InputError, OSError):
            return ""

    async def _play(self) -> Ending:
        """A site may mend its file while it waits for the others, unless the run is a resumed one."""
        for _ in range(0 if self._coordinator.snapshot().fingerprints else _MOST_FRESH_STARTS):
            try:
                return await self._execution.play(self._watch)
            except SiteError as error:
                if error.cause != DATA_CHANGED or error.site in self._execution.scheduler.at_work:
                    raise
                log.info("starting again, since the data at site %r has changed", error.site)
                checkpoint.remove(self.folder)
                self._begin(self._resume())
        return await self._execution.play(self._watch)

    async def _run(self) -> Outputs:
        ending = await self._play()
        outputs = self._execution.write_outputs(ending)
        if not ending.resumable:
            (self.folder / _RUN_NUMBER).unlink(missing_ok=True)
            self._dismiss(ending, outputs.fit)
        return outputs

    def _watch(self) -> None:
        if self._signals:
            reason = f"stopped by {self._signals[0]}; the same command resumes"
            self._execution.stop(Ending("incomplete", reason, resumable=True))
        if time.monotonic() < self._shown + _STATUS_SECONDS:
            return
        self._shown = time.monotonic()
        self.on_status(self._execution.status())
        for name in self._board.links:
            if (consent := self._board.consent(name, self._offer.id)) is None or consent.state == "accepted":
                continue
            if consent.state == "refused":
                raise self._board.refusal(name, self._offer.id)
            if name not in self._undecided:
                self._undecided.add(name)
                log.info("job %s awaits approval at site %r", self._offer.id, name)

    def _dismiss(self, ending: Ending, fit: str = "") -> None:
        self._offered = OfferedJobs(ended=[Ended(id=self._offer.id, status=ending.status, fit=fit)])
        self._board.dismiss(lambda name: Finish(ending.status, ending.for_sites, fit))

    def _refuse(self, error: InputError) -> None:
        def finish(name: str) -> Finish:
            is_own = isinstance(error, SiteError) and error.site == name
            return Finish("refused", str(error) if is_own else "the job cannot be run; the server's log has the cause")

        self._offered = OfferedJobs(ended=[Ended(id=self._offer.id, status="refused")])
        self._board.dismiss(finish)

    async def _see_off(self) -> None:
        """Give agents that are between two attempts to connect the time to hear that the run is over."""
        deadline = time.monotonic() + (0 if self.local_files else self.linger)
        while self._board.is_dismissed and self._board.untold and time.monotonic() < deadline and not self._signals:
            await asyncio.sleep(TICK_SECONDS)
