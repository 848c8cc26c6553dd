"""A hub: it keeps the jobs that analysts submit, and runs each when all of its sites have accepted it."""

import asyncio
import contextlib
import itertools
import logging
import math
import operator
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from starfed_core.analyses.base import ServerData
from starfed_core.base.errors import InputError, listing
from starfed_core.job.data_table import check_names
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Purpose
from starfed_core.runtime.outcome import SUCCESSES, Ending
from starfed_core.study.planning import analyses_of
from starfed_core.study.study import JobRun, run_of
from starfed_proto.channel import run_async
from starfed_proto.study import MOST_OPEN_JOBS, Ended, JobState, OfferedJobs, Proposal, job_from_text
from starfed_server.analyst_service import AnalystService
from starfed_server.execution import Execution, ExecutionAtHub
from starfed_server.hosting import JobHost
from starfed_server.jobs import JobStore, Record
from starfed_server.outputs import files_of
from starfed_server.outsiders import Revocations, former_sites

log = logging.getLogger("starfed")
_STEP_ASIDE_SECONDS = 5.0
"""A job whose site has been away for so long gives up its turn, and resumes when the site is back."""
_STALL_SECONDS = 600.0
"""A job that gets no answer for so long from sites that seem to be there lets another go first. They may only be slow,
so the time doubles with each stall."""
_CHORE_SECONDS = 1.0
_ENDINGS_TOLD = 200
_SET_ASIDE = Ending("incomplete", "it goes on when its sites are ready", resumable=True)
_NO_HELD_OUT_ROWS = "[path] chooses by held-out rows, and no site has test_data, so set data.holdout"

ReadServerFile = Callable[[Job, Path], ServerData]


@lru_cache(maxsize=MOST_OPEN_JOBS)
def _needs_test_data(text: str, kind: Purpose) -> bool:
    job = job_from_text(text)
    return job.data.partition == "rows" and any(
        each.needs_test_data for each in analyses_of(job, purpose=kind).values()
    )


@dataclass(kw_only=True)
class HubServer(JobHost):
    read_server_file: ReadServerFile

    def serve(self) -> None:
        """Until SIGINT or SIGTERM."""
        run_async(self.serve_async())

    async def serve_async(self) -> None:
        check_names(self.names, "--site")
        with self._opened(needs_standing=True):
            self.jobs, self.changed, self._board.on_change = JobStore(self.folder), asyncio.Event(), self._notify
            self._running, self._patience = "", dict[str, float | None]()
            self._waited, self._looked_at = defaultdict[str, float](float), time.monotonic()
            self._stalls, self._chores_at = Counter[str](), -math.inf
            in_jobs = {name for each in self.jobs.records.values() for name in each.offer.proposal.sites}
            former, self._revocations = former_sites(self.folder, self.names, in_jobs), Revocations(self.folder)
            self._cancel_revoked()
            service = AnalystService(self, self._board).handler()
            async with self._listening(service, former_sites=former, revocations=self._revocations):
                while not self._signals:
                    self._look_around()
                    if record := min(self._ready_jobs(), key=lambda each: self._stalls[each.id], default=None):
                        await self._take_turn(record)
                        continue
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(0.2):
                            await self.changed.wait()
                self._store_again()

    def submit(self, kind: Purpose, analyst: str, text: str, token: str, server_file: bytes) -> Record:
        for record in self.jobs.records.values() if token else ():
            if (record.token, record.offer.proposal.analyst) == (token, analyst):
                return record
        job = job_from_text(text)
        sites = job.network.agents or self.names
        if unknown := [name for name in [*sites, *job.data.sites] if name not in self.names]:
            raise InputError(f"the job names the site {listing(unknown)}, but the hub has {listing(self.names, 30)}")
        run_of(job, sites, purpose=kind)
        if self._board.all_lack_test_data(sites) and _needs_test_data(text, kind):
            raise InputError(_NO_HELD_OUT_ROWS)
        title = job.data.formula or (f"{job.data.label} ~ ..." if job.data.label else "all columns")
        title = job.study.title or (", ".join(job.analyses) if job.analyses and kind == "fit" else title)
        record = self.jobs.add(
            Proposal.of(kind, analyst, sites, job, server_file), text, title[:200], token, server_file
        )
        log.info("job %s was submitted by %r", record.id, analyst)
        self._board.publish()
        self._notify()
        return record

    def cancel(self, id: str, reason: str = "cancelled by its analyst") -> None:
        if self._running == id:
            self._execution.stop(Ending("incomplete", reason))
        self._end(id, "cancelled", reason)

    def state_of(self, id: str) -> JobState:
        record = self.jobs.records[id]
        state, detail, progress = record.status, record.reason, None
        if unstored := self.jobs.unstored.get(id):
            state = state or "storing results"
            detail = f"{detail}; " * bool(detail) + f"the hub keeps trying to store this: {unstored.cause}"
        elif not state:
            undecided, absent = self._sites_that(record, "waiting"), self._absent(record)
            if undecided:
                state, detail = "awaiting approval", f"at {listing(undecided)}"
            elif absent:
                state, detail = "waiting for sites", listing(absent)
            elif self._running == id:
                state, progress = "running", self._execution.status()
            else:
                state = "queued"
        about = {"id": id, "kind": record.offer.proposal.kind, "title": record.title, "submitted": record.submitted}
        now = {"state": state, "has_ended": bool(record.status), "detail": detail, "progress": progress}
        return JobState.model_validate(about | now)

    def status(self) -> dict[str, Any]:
        """Sites may ask for this, so it says nothing of what a job is."""
        counts = dict.fromkeys(["rounds", "signals", "bytes_up", "bytes_down", "seconds"], 0)
        idle: dict[str, Any] = {"phase": "idle", "method": "hub", "objective": None, "gap": None, "awaited": []}
        status: dict[str, Any] = self._execution.status() | {"objective": None} if self._running else idle | counts
        rounds = dict.fromkeys(sorted(self.names), 0) | status.get("rounds_by_agent", {})
        more = {"connected": sorted(self._board.links), "rounds_by_agent": rounds, "open_jobs": len(self.jobs.open)}
        return status | more

    def _notify(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()

    def _offered(self, site: str) -> OfferedJobs:
        own = (each for each in reversed(self.jobs.records.values()) if site in each.offer.proposal.sites)
        ended = itertools.islice((each for each in own if each.status), _ENDINGS_TOLD)
        return OfferedJobs(
            offers=[each.offer for each in self.jobs.open.values() if site in each.offer.proposal.sites],
            ended=[Ended(id=each.id, status=each.status, fit=each.fit) for each in ended],
        )

    def _sites_that(self, record: Record, state: str) -> list[str]:
        consents = {name: self._board.consent(name, record.id) for name in record.offer.proposal.sites}
        return [name for name, consent in consents.items() if consent and consent.state == state]

    def _absent(self, record: Record) -> list[str]:
        return [name for name in record.offer.proposal.sites if self._board.consent(name, record.id) is None]

    def _is_ready(self, record: Record) -> bool:
        return self._sites_that(record, "accepted") == record.offer.proposal.sites

    def _unfinished(self) -> list[Record]:
        return [record for id, record in self.jobs.open.items() if id not in self.jobs.unstored]

    def _ready_jobs(self) -> list[Record]:
        return list(filter(self._is_ready, self._unfinished()))

    def _end(
        self, id: str, status: str, reason: str, fit: str = "", results: Mapping[str, bytes] | None = None
    ) -> None:
        if id not in self.jobs.open:
            return
        self.jobs.end(id, status, reason, fit, results)
        self._board.publish()
        self._notify()

    def _look_around(self) -> None:
        if time.monotonic() > self._chores_at + _CHORE_SECONDS:
            self._cancel_revoked()
            self._store_again()
            self._chores_at = time.monotonic()
        self._end_hopeless()

    def _cancel_revoked(self) -> None:
        revoked = self._revocations.current() or ()
        for record in self._unfinished():
            if record.offer.proposal.analyst in revoked:
                self.cancel(record.id, "the hub has revoked its analyst")

    def _store_again(self) -> None:
        for id in list(self.jobs.unstored):
            self.jobs.store(id)
            if id not in self.jobs.unstored:
                self._board.publish()
                self._notify()

    def _end_hopeless(self) -> None:
        """A job waits for an absent site without limit, unless it sets its own patience."""
        passed, self._looked_at = time.monotonic() - self._looked_at, time.monotonic()
        for record in self._unfinished():
            id, proposal = record.id, record.offer.proposal
            if refusing := self._sites_that(record, "refused"):
                self._end(id, "refused", "; ".join(str(self._board.refusal(name, id)) for name in refusing[:8]))
            elif self._board.all_lack_test_data(proposal.sites) and _needs_test_data(record.job, proposal.kind):
                self._end(id, "refused", _NO_HELD_OUT_ROWS)
            elif strangers := set(record.offer.proposal.sites) - set(self.names):
                self._end(id, "refused", f"the hub no longer has the site {listing(sorted(strangers))}")
            elif (absent := self._absent(record)) and (patience := self._own_patience(record)):
                self._waited[id] += passed
                if self._waited[id] > patience:
                    reason = f"no answer from {listing(absent)} for {patience:g} s (network.patience)"
                    self._end(id, "incomplete", reason)

    def _own_patience(self, record: Record) -> float | None:
        if record.id not in self._patience:
            network = job_from_text(record.job).network
            self._patience[record.id] = network.patience if "patience" in network.model_fields_set else None
        return self._patience[record.id]

    def _run_of(self, id: str) -> tuple[JobRun, Path]:
        record = self.jobs.records[id]
        job, proposal = job_from_text(record.job), record.offer.proposal
        server_data = self.read_server_file(job, self.jobs.server_file(id)) if proposal.kind == "fit" else None
        return run_of(job, proposal.sites, server_data, proposal.kind), self.jobs.folder(id)

    def _execution_of(self, id: str, run: JobRun, folder: Path) -> Execution:
        return ExecutionAtHub(run, self._board, folder, self._own_patience(self.jobs.records[id]))

    def _begin(self, id: str) -> None:
        super()._begin(id)
        self._running, self._unready_since = id, math.inf
        self._rounds_before = [tally.rounds for tally in self._execution.run.counts.agents]
        self._last_answer = (self._execution.run.counts.total.rounds, time.monotonic())
        self._notify()

    async def _take_turn(self, record: Record) -> None:
        try:
            self._begin(id := record.id)
            ending = await self._play(id)
            if id not in self.jobs.open or ending is _SET_ASIDE:
                self._execution.save()
            elif record.offer.proposal.kind == "describe" and ending.status not in SUCCESSES:
                self._end(id, ending.status, ending.reason)
            else:
                status = "described" if record.offer.proposal.kind == "describe" else ending.status
                self._execution.save()
                outputs = self._execution.run.outputs(ending)
                self._end(id, status, ending.reason, outputs.fit, files_of(outputs))
        except InputError as error:
            self._end(id, "refused", str(error))
        except Exception as error:  # whatever one job does, the others go on
            self._end(id, "failed", f"the hub could not run it: {type(error).__name__}: {error}"[:2000])
        finally:
            self._running = ""
            self._board.give_turn("", None)

    def _watch(self, id: str) -> None:
        self._look_around()
        now, record = time.monotonic(), self.jobs.records[id]
        self._unready_since = math.inf if self._is_ready(record) else min(self._unready_since, now)
        rounds = [tally.rounds for tally in self._execution.run.counts.agents]
        if all(map(operator.gt, rounds, self._rounds_before)):  # only answers renew its patience
            self._rounds_before, self._waited[id] = rounds, 0.0
        is_long = now > self._unready_since + _STEP_ASIDE_SECONDS or self._sites_that(record, "waiting")
        if self._signals or is_long or id not in self.jobs.open:
            self._execution.stop(_SET_ASIDE)
        elif self._is_stalled(id, now) and any(each.id != id for each in self._ready_jobs()):
            log.warning("job %s gets no answer from its sites, and lets another go first", id)
            self._stalls[id] += 1
            self._execution.stop(_SET_ASIDE)

    def _is_stalled(self, id: str, now: float) -> bool:
        if (rounds := self._execution.run.counts.total.rounds) > self._last_answer[0]:
            self._last_answer = (rounds, now)
        return now > self._last_answer[1] + _STALL_SECONDS * 2.0 ** self._stalls[id]
