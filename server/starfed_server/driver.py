"""`starfed server`: a hub with one job, which also takes agents, and sends them home at the end."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from starfed_core.analyses.base import RunState, ServerData
from starfed_core.base.errors import InputError, SiteError
from starfed_core.job.tables import Job
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.losses import Refusals
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.study.study import JobRun, run_of
from starfed_proto.channel import run_async
from starfed_proto.codec import Finish
from starfed_proto.storage import write_atomically
from starfed_proto.study import Ended, OfferedJobs, Proposal
from starfed_server import checkpoint
from starfed_server.execution import TICK_SECONDS, Execution
from starfed_server.hosting import JobHost, resume
from starfed_server.outputs import read_outputs
from starfed_server.refusals import RefusingSites

log = logging.getLogger("starfed")
FAREWELL_SECONDS, _STATUS_SECONDS = 6.0, 0.25
_NOT_YOUR_CAUSE = "the job cannot be run; the server's log has the cause"
_RUN_NUMBER = "private-run"
OPERATOR = "the server's operator"
"""The analyst of a job that nobody submitted. No certificate can have this name."""


@dataclass(kw_only=True)
class Server(JobHost):
    job: Job
    server_data: ServerData = None
    local_files: str | None = None
    """Set where one user holds all files, to a digest of them. A checkpoint that does not fit is then passed over."""
    linger: float = FAREWELL_SECONDS
    """How long to stay at the end for agents that have not heard of it."""
    on_status: Callable[[dict[str, Any]], None] = lambda status: None

    def serve(self) -> Outputs | None:
        """None if the folder holds this very run, already converged."""
        return run_async(self.serve_async())

    async def serve_async(self) -> Outputs | None:
        with self._opened(needs_standing=False):
            own_data = self.server_data.digest().encode() if self.server_data else b""
            self._offer = Proposal.of("fit", OPERATOR, self.names, self.job, own_data).offered_as(self._run_number())
            self._undecided, self._shown = set[str](), time.monotonic()
            self._ending_for: Callable[[str], Ended] | None = None
            self._refusals = RefusingSites(self._board, self._offer.id, self.names)
            await self._begin(self._offer.id)
            is_over = self._execution.run.is_over
            async with self._listening():
                try:
                    outputs = await (self._confirm() if is_over else self._run())
                except InputError as error:
                    # Once training has begun the run can be resumed, so the agents stay.
                    if is_over or not self._execution.run.snapshot().fingerprints:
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

    def status(self) -> dict[str, Any]:
        return self._execution.status() | {"connected": sorted(self._board.links)}

    @property
    def _execution(self) -> Execution:
        return self._executions[self._offer.id]

    def _offered(self, site: str) -> OfferedJobs:
        return OfferedJobs(ended=[self._ending_for(site)]) if self._ending_for else OfferedJobs(offers=[self._offer])

    def _execution_of(self, id: str) -> Execution:
        run = run_of(self.job, self.names, self.server_data)
        run.identity += self.local_files or ""
        resume(id, run, self._stored(run, self.folder))
        return Execution(id, run, self.folder)

    def _stored(self, run: JobRun, folder: Path) -> RunState | None:
        """The folder is its user's choice, so what another job has left there is not passed over in silence."""
        self._has_resumed, (state, ending) = False, checkpoint.load(folder) or (None, None)
        if state is None or not state.fingerprints:
            return None
        is_same = checkpoint.belongs_to(state, run)
        if self.local_files and (not is_same or (ending and not ending.resumable)):
            return None
        if is_same and ending and ending.status == "partial":  # the missing sites get another chance
            return None
        if not is_same:
            raise InputError(f"{folder} holds the checkpoint of a different job; use another --out, or remove it")
        has_outputs = all(
            (folder / name).exists() for name in ["result.json", *["model.json"] * (not self.job.analyses)]
        )
        self._has_resumed, run.is_over = True, ending == CERTIFIED and has_outputs
        return state

    def _may_start_afresh(self, site: str) -> bool:
        """An agent has accepted nothing, so it may mend its file only while it waits for the others."""
        return not (self._has_resumed or site in self._execution.scheduler.at_work)

    async def _confirm(self) -> None:
        """The agents of a finished run may be gone, but those that come must hold the data that it was fitted to."""
        deadline = time.monotonic() + FAREWELL_SECONDS

        def until_deadline() -> None:
            if time.monotonic() > deadline:
                self._execution.stop(CERTIFIED)

        await self._watched(until_deadline)
        self._dismiss(CERTIFIED, self._stored_fit())

    def _stored_fit(self) -> str:
        """By it a column site knows whether it still has its coefficients."""
        try:
            return read_outputs({name: (self.folder / name).read_bytes() for name in ("model.json", "result.json")}).fit
        except InputError, OSError:
            return ""

    async def _run(self) -> Outputs:
        ending = await self._watched(self._watch)
        outputs = self._execution.write_outputs(ending)
        if not ending.resumable:
            (self.folder / _RUN_NUMBER).unlink(missing_ok=True)
            self._dismiss(ending, outputs.fit)
        return outputs

    async def _watched(self, each_tick: Callable[[], None]) -> Ending:
        playing = asyncio.create_task(self._play(self._offer.id))
        try:
            while not (await asyncio.wait([playing], timeout=TICK_SECONDS))[0]:
                each_tick()
            return playing.result()
        finally:
            playing.cancel()
            await asyncio.gather(playing, return_exceptions=True)

    def _watch(self) -> None:
        if self._signals:
            reason = f"stopped by {self._signals[0]}; the same command resumes"
            self._execution.stop(Ending("incomplete", reason, resumable=True))
        if time.monotonic() < self._shown + _STATUS_SECONDS:
            return
        self._shown = time.monotonic()
        self.on_status(self.status())
        if self.job.network.min_agents:
            self._refusals.tell(self._execution)
        elif refusal := self._refusals.of_all():
            raise refusal
        for name in self._board.links:
            consent = self._board.consent(name, id := self._offer.id)
            if consent and consent.state == "waiting" and name not in self._undecided:
                self._undecided.add(name)
                log.info("job %s awaits approval at site %r", id, name)

    def _dismiss(self, ending: Ending, fit: str = "") -> None:
        self._send_home(lambda name: Finish(*ending.told_to(name, self._execution.run.counts.left_out), fit))

    def _send_home(self, finish: Callable[[str], Finish]) -> None:
        self._ending_for = lambda name: Ended(id=self._offer.id, status=finish(name).status, fit=finish(name).fit)
        self._board.dismiss(finish)

    def _refuse(self, error: InputError) -> None:
        """Each site hears only its own cause."""
        own = {error.site: error} if isinstance(error, SiteError) else {}
        own = error.by_site if isinstance(error, Refusals) else own
        self._send_home(lambda name: Finish("refused", str(own.get(name, _NOT_YOUR_CAUSE))))

    async def _see_off(self) -> None:
        """Give agents that are between two attempts to connect the time to hear that the run is over."""
        deadline = time.monotonic() + (0 if self.local_files else self.linger)
        while self._board.is_dismissed and self._board.untold and time.monotonic() < deadline and not self._signals:
            await asyncio.sleep(TICK_SECONDS)
