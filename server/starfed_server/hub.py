"""A hub: it keeps the jobs that analysts submit, and runs each when all of its sites have accepted it."""

import asyncio
import contextlib
import itertools
import logging
import operator
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from starfed_core.base.errors import InputError, SiteError, listing
from starfed_core.design.private_plan import private_plan
from starfed_core.job.data_table import check_names
from starfed_core.job.tables import Job
from starfed_core.run.coordinator import Coordinator
from starfed_core.run.describing import Describing
from starfed_core.run.responder import DATA_CHANGED
from starfed_core.runtime.outcome import Ending
from starfed_core.runtime.scheduler import Run
from starfed_core.runtime.secure_sums import check_site_count
from starfed_core.solvers.problems.server_data import Constraint, Labels
from starfed_proto.channel import run_async
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.storage import own_folder
from starfed_proto.study import Ended, JobState, Kind, OfferedJobs, Proposal, job_from_text
from starfed_server import checkpoint
from starfed_server.analyst_service import AnalystService
from starfed_server.execution import Execution
from starfed_server.jobs import JobStore, Record
from starfed_server.listening import listening
from starfed_server.outputs import json_bytes, write_files
from starfed_server.signals import catch_signals
from starfed_server.switchboard import Switchboard

log = logging.getLogger("starfed")
_STEP_ASIDE_SECONDS = 5.0
"""A job whose site has been away for so long gives up its turn, and resumes when the site is back."""
_ENDINGS_TOLD, _MOST_FRESH_STARTS = 200, 3
_SET_ASIDE = Ending("incomplete", "it goes on when its sites are ready", resumable=True)
_CANCELLED = Ending("incomplete", "cancelled by its analyst")

ReadServerFile = Callable[[Job, Path], Labels | Constraint | None]


@dataclass
class HubServer:
    folder: Path
    names: list[str]
    read_server_file: ReadServerFile
    address: Address
    bundle: Bundle | None = None
    metrics: Address | None = None
    on_listening: Callable[[Address], None] = lambda address: None

    def serve(self) -> None:
        """Until SIGINT or SIGTERM."""
        run_async(self.serve_async())

    async def serve_async(self) -> None:
        check_names(self.names, "--site")
        with own_folder(self.folder), catch_signals() as self._signals:
            self.jobs, self.changed = JobStore(self.folder), asyncio.Event()
            self._board = Switchboard(self.names, self._offered, needs_standing=True)
            self._board.on_change = self._notify
            self._running: tuple[str, Execution] | None = None
            self._waited, self._looked_at = defaultdict[str, float](float), time.monotonic()
            self._fresh_starts, self._patience = Counter[str](), dict[str, float | None]()
            services = [AnalystService(self, self._board).handler()]
            async with listening(self.address, self.bundle, self._board, self.status, self.metrics, services) as bound:
                self.on_listening(bound)
                while not self._signals:
                    self._end_hopeless()
                    if record := next(filter(self._is_ready, self.jobs.open.values()), None):
                        await self._take_turn(record)
                        continue
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(0.2):
                            await self.changed.wait()

    def submit(self, kind: Kind, analyst: str, text: str, token: str, server_file: bytes) -> Record:
        for record in self.jobs.records.values() if token else ():
            if (record.token, record.offer.proposal.analyst) == (token, analyst):
                return record
        job = job_from_text(text)
        sites = job.network.agents or self.names
        if job.privacy.secure_sums:
            check_site_count(len(sites))
        if job.privacy.epsilon and kind == "fit":
            private_plan(job.data, job.model)  # a missing bound needs no site to find it
        if unknown := [name for name in [*sites, *job.data.sites] if name not in self.names]:
            raise InputError(f"the job names the site {listing(unknown)}, but the hub has {listing(self.names, 30)}")
        title = job.data.formula or (f"{job.data.label} ~ ..." if job.data.label else "all columns")
        record = self.jobs.add(Proposal.of(kind, analyst, sites, job), text, title[:200], token, server_file)
        log.info("job %s was submitted by %r", record.id, analyst)
        self._board.publish()
        self._notify()
        return record

    def cancel(self, id: str) -> None:
        if self._running and self._running[0] == id:
            self._running[1].stop(_CANCELLED)
        if id in self.jobs.open:
            self._end(id, "cancelled", _CANCELLED.reason)

    def state_of(self, id: str) -> JobState:
        record = self.jobs.records[id]
        state, detail, progress = record.status, record.reason, None
        if not state:
            undecided, absent = self._sites_that(record, "waiting"), self._absent(record)
            if undecided:
                state, detail = "awaiting approval", f"at {listing(undecided)}"
            elif absent:
                state, detail = "waiting for sites", listing(absent)
            elif self._running and self._running[0] == id:
                state, progress = "running", self._running[1].status()
            else:
                state = "queued"
        about = {"id": id, "kind": record.offer.proposal.kind, "title": record.title, "submitted": record.submitted}
        now = {"state": state, "has_ended": bool(record.status), "detail": detail, "progress": progress}
        return JobState.model_validate(about | now)

    def status(self) -> dict[str, Any]:
        """Sites may ask for this, so it says nothing of what a job is."""
        counts = dict.fromkeys(["rounds", "signals", "bytes_up", "bytes_down", "seconds"], 0)
        idle: dict[str, Any] = {
            "phase": "idle",
            "method": "hub",
            "objective": None,
            "gap": None,
            "awaited": [],
            **counts,
        }
        status: dict[str, Any] = self._running[1].status() | {"objective": None} if self._running else idle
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

    def _end(self, id: str, status: str, reason: str, fit: str = "") -> None:
        self.jobs.end(id, status, reason, fit)
        log.info("job %s ended as %s: %s", id, status, reason)
        self._board.publish()
        self._notify()

    def _end_hopeless(self) -> None:
        """A job waits for an absent site without limit, unless it sets its own patience."""
        passed, self._looked_at = time.monotonic() - self._looked_at, time.monotonic()
        for id, record in list(self.jobs.open.items()):
            if refusing := self._sites_that(record, "refused"):
                self._end(id, "refused", "; ".join(str(self._board.refusal(name, id)) for name in refusing[:8]))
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

    async def _take_turn(self, record: Record) -> None:
        id, folder = record.id, self.jobs.folder(record.id)
        try:
            execution = Execution(run := self._resume(record), self._board, folder)
            self._running, self._unready_since = (id, execution), time.monotonic()
            self._rounds_before = [tally.rounds for tally in run.counts.agents]
            self._board.give_turn(id, execution, run.names)
            self._notify()
            ending = await execution.play(lambda: self._watch(record, execution))
            if id not in self.jobs.open or ending is _SET_ASIDE:
                execution.save()
            elif isinstance(run, Describing):
                if run.description:
                    write_files(folder, {"description.json": json_bytes(run.description.document())})
                self._end(id, "described" if run.description else ending.status, ending.reason)
            else:
                self._end(id, ending.status, ending.reason, execution.write_outputs(ending).fit)
        except InputError as error:
            if id in self.jobs.open and not self._starts_afresh(id, error):
                self._end(id, "refused", str(error))
        except Exception as error:  # whatever one job does, the others go on
            if id in self.jobs.open:
                self._end(id, "failed", f"the hub could not run it: {type(error).__name__}: {error}"[:2000])
        finally:
            self._running = None
            self._board.give_turn("", None)

    def _resume(self, record: Record) -> Run:
        job, sites, folder = job_from_text(record.job), record.offer.proposal.sites, self.jobs.folder(record.id)
        if record.offer.proposal.kind == "describe":
            return Describing(job, sites)
        server_data = self.read_server_file(job, self.jobs.server_file(record.id))
        fresh = Coordinator(job, sites, server_data)
        fresh.fit.run_name = record.id if job.privacy.epsilon else ""
        with contextlib.suppress(InputError):  # a damaged checkpoint costs only rounds
            if (stored := checkpoint.load(folder)) and checkpoint.belongs_to(stored[0], fresh):
                log.info("job %s resumes at round %d", record.id, stored[0].counts.total.rounds)
                return Coordinator(job, sites, server_data, stored[0])
        return fresh

    def _watch(self, record: Record, execution: Execution) -> None:
        self._end_hopeless()
        now = time.monotonic()
        if self._is_ready(record):
            self._unready_since = now
        rounds = [tally.rounds for tally in execution.run.counts.agents]
        if all(map(operator.gt, rounds, self._rounds_before)):  # only answers renew its patience
            self._rounds_before, self._waited[record.id] = rounds, 0.0
        is_long = now > self._unready_since + _STEP_ASIDE_SECONDS or self._sites_that(record, "waiting")
        if self._signals or is_long or record.id not in self.jobs.open:
            execution.stop(_SET_ASIDE)

    def _starts_afresh(self, id: str, error: InputError) -> bool:
        """A site that comes back with a newer file has accepted the job for that file."""
        self._fresh_starts[id] += 1
        if (
            isinstance(error, SiteError)
            and error.cause == DATA_CHANGED
            and self._fresh_starts[id] <= _MOST_FRESH_STARTS
        ):
            log.info("job %s starts again, since the data at site %r has changed", id, error.site)
            checkpoint.remove(self.jobs.folder(id))
            return True
        return False
