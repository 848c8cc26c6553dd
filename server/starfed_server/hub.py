"""A hub: it keeps the jobs that analysts submit, and runs them all at once."""

import asyncio
import contextlib
import itertools
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from starfed_core.analyses.base import ServerData
from starfed_core.base.errors import InputError, Outage, listing
from starfed_core.job.data_table import check_names
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Purpose
from starfed_core.runtime.outcome import CERTIFIED, SUCCESSES, Ending
from starfed_core.study.planning import analyses_of
from starfed_core.study.study import run_of
from starfed_proto.channel import run_async
from starfed_proto.study import MOST_OPEN_JOBS, Ended, JobState, OfferedJobs, Proposal, job_from_text
from starfed_proto.threads import in_thread
from starfed_server import journal
from starfed_server.analyst_service import AnalystService
from starfed_server.exchange.setting_up import check_job_by_files
from starfed_server.execution import Execution
from starfed_server.hosting import JobHost
from starfed_server.jobs import JobStore, Outcome, Record
from starfed_server.open_jobs import OpenJob
from starfed_server.outputs import files_of
from starfed_server.outsiders import Revocations, former_sites
from starfed_server.resuming import take_up

log = logging.getLogger("starfed")
_LOOK_SECONDS, _CHORE_SECONDS = 0.2, 1.0
_COUNTS = ("rounds", "signals", "bytes_up", "bytes_down", "seconds")
_ENDINGS_TOLD = 200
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
    exchange: Mapping[str, Path] = field(default_factory=dict)
    """The folders of the sites that answer by files."""

    def serve(self) -> None:
        """Until SIGINT or SIGTERM."""
        run_async(self.serve_async())

    async def serve_async(self) -> None:
        check_names(self.names, "--site")
        with self._opened(needs_standing=True):
            self.jobs, self.changed, self._board.on_change = JobStore(self.folder), asyncio.Event(), self._notify
            self._open = {id: OpenJob(record, self._board) for id, record in self.jobs.open.items()}
            self._tasks, self._chores_at = set[asyncio.Task[None]](), -math.inf
            in_jobs = {name for each in self.jobs.records.values() for name in each.offer.proposal.sites}
            former, self._revocations = former_sites(self.folder, self.names, in_jobs), Revocations(self.folder)
            self._cancel_revoked()
            service = AnalystService(self, self._board).handler()
            async with self._listening(service, former_sites=former, revocations=self._revocations):
                try:
                    self._open_mailboxes()
                    await self._look_around_until_stopped()
                finally:
                    for task in self._tasks:
                        task.cancel()
                    await asyncio.gather(*self._tasks, return_exceptions=True)
                self._store_again()

    def submit(self, kind: Purpose, analyst: str, text: str, token: str, server_file: bytes) -> Record:
        for record in self.jobs.records.values() if token else ():
            if (record.token, record.offer.proposal.analyst) == (token, analyst):
                return record
        job = job_from_text(text)
        sites = job.network.agents or self.names
        if unknown := [name for name in [*sites, *job.data.sites] if name not in self.names]:
            raise InputError(f"the job names the site {listing(unknown)}, but the hub has {listing(self.names, 30)}")
        check_job_by_files(job, [name for name in sites if name in self.exchange])
        run_of(job, sites, purpose=kind)
        if self._board.all_lack_test_data(sites) and _needs_test_data(text, kind):
            raise InputError(_NO_HELD_OUT_ROWS)
        title = job.data.formula or (f"{job.data.label} ~ ..." if job.data.label else "all columns")
        title = job.study.title or (", ".join(job.analyses) if job.analyses and kind == "fit" else title)
        record = self.jobs.add(
            Proposal.of(kind, analyst, sites, job, server_file), text, title[:200], token, server_file
        )
        log.info("job %s was submitted by %r", record.id, analyst)
        self._open[record.id] = OpenJob(record, self._board)
        self._board.publish()
        self._notify()
        return record

    def cancel(self, id: str, reason: str = "cancelled by its analyst") -> None:
        self._end(id, Outcome("cancelled", reason))

    def state_of(self, id: str) -> JobState:
        record = self.jobs.records[id]
        state, detail, progress = record.status, record.reason, None
        if unstored := self.jobs.unstored.get(id):
            state = state or "storing results"
            detail = f"{detail}; " * bool(detail) + f"the hub keeps trying to store this: {unstored.cause}"
        elif not state:
            if execution := self._executions.get(id):
                progress = execution.status() | {"advice": execution.scheduler.advice}
            state, detail = self._standing(self._open[id], has_begun=progress is not None)
        about = {"id": id, "kind": record.offer.proposal.kind, "title": record.title, "submitted": record.submitted}
        now = {"state": state, "has_ended": bool(record.status), "detail": detail, "progress": progress}
        return JobState.model_validate(about | now)

    def status(self) -> dict[str, Any]:
        """Sites may ask for this, so it says nothing of what a job is."""
        running = {id: self._executions[id].status() for id in self._board.runs}
        at_work = [each for each in running.values() if not each["awaited"]]
        shown = next(iter([*at_work, *running.values()]), {"phase": "idle", "method": "hub", "gap": None})
        rounds = Counter(dict.fromkeys(sorted(self.names), 0))
        for each in running.values():
            rounds.update(each["rounds_by_agent"])
        return {
            **{name: shown[name] for name in ("phase", "method", "gap")},
            **{name: sum(each[name] for each in running.values()) for name in _COUNTS},
            "objective": None,
            "connected": sorted(self._board.links),
            "awaited": sorted(
                {name for id, each in running.items() for name in [*each["awaited"], *self._open[id].absent()]}
            ),
            "rounds_by_agent": dict(rounds),
            "open_jobs": len(self.jobs.open),
        }

    def _standing(self, job: OpenJob, has_begun: bool) -> tuple[str, str]:
        if undecided := job.undecided():
            return "awaiting approval", f"at {listing(undecided)}"
        if absent := job.absent():
            return "waiting for sites", job.why_absent(absent)
        return ("running", "") if has_begun else ("queued", job.fault)

    def _open_mailboxes(self) -> None:
        for name, folder in self.exchange.items():
            from starfed_server.exchange.mailbox import Mailbox  # cryptography is slow to import
            from starfed_server.exchange.post import Post

            assert self.bundle and self._board.admission
            post = Post(name, folder, self.folder, self.bundle, self._board.admission)
            self._board.by_files[name] = mailbox = Mailbox(post, partial(self._offered, name), self._notify)
            self._start(mailbox.tend())

    def _start(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def _notify(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()

    def _offered(self, site: str) -> OfferedJobs:
        """For a site that a job has left out, that job has ended."""
        own = (each for each in reversed(self.jobs.records.values()) if site in each.offer.proposal.sites)
        ended = [
            Ended(id=each.id, status=each.told.get(site, each.status), fit=each.fit)
            for each in itertools.islice((each for each in own if each.status), _ENDINGS_TOLD)
        ]
        without = {id: job.left_out for id, job in self._open.items() if site in job.left_out}
        ended += [Ended(id=id, status=CERTIFIED.told_to(site, left_out)[0]) for id, left_out in without.items()]
        offers = (each.offer for id, each in self.jobs.open.items() if id not in without)
        return OfferedJobs(offers=[each for each in offers if site in each.proposal.sites], ended=ended)

    def _end(self, id: str, outcome: Outcome) -> None:
        if id not in self.jobs.open:
            return
        if job := self._open.pop(id, None):
            self._halt(job)
        self.jobs.end(id, outcome)
        self._board.publish()
        self._notify()

    def _halt(self, job: OpenJob) -> None:
        self._board.close(job.id)
        if job.task and job.task is not asyncio.current_task():
            job.task.cancel()

    async def _look_around_until_stopped(self) -> None:
        while not self._signals:
            if time.monotonic() > self._chores_at + _CHORE_SECONDS:
                self._cancel_revoked()
                self._store_again()
                self._board.tend_older_sites()
                self._chores_at = time.monotonic()
            for job in list(self._open.values()):
                self._look_at(job)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_SECONDS):
                    await self.changed.wait()

    def _cancel_revoked(self) -> None:
        revoked = self._revocations.current() or ()
        for job in list(self._open.values()):
            if job.record.offer.proposal.analyst in revoked:
                self.cancel(job.id, "the hub has revoked its analyst")

    def _store_again(self) -> None:
        for id in list(self.jobs.unstored):
            self.jobs.store(id)
            if id not in self.jobs.unstored:
                self._board.publish()
                self._notify()

    def _look_at(self, job: OpenJob) -> None:
        id, record = job.id, job.record
        if job.refusals.so_far() and not job.network.min_agents:
            self._halt(job)
            if refusal := job.refusals.of_all():
                self._end(id, Outcome("refused", str(refusal)))
        elif self._board.all_lack_test_data(job.sites) and _needs_test_data(record.job, record.offer.proposal.kind):
            self._end(id, Outcome("refused", _NO_HELD_OUT_ROWS))
        elif strangers := set(job.sites) - set(self.names):
            self._end(id, Outcome("refused", f"the hub no longer has the site {listing(sorted(strangers))}"))
        elif job.task is None:
            if job.may_start():
                job.task = self._start(self._run(job))
        elif id in self._board.runs:
            self._follow(job, self._executions[id])

    def _follow(self, job: OpenJob, execution: Execution) -> None:
        job.refusals.tell(execution)
        job.mind_patience(execution)
        if (left_out := execution.run.counts.left_out) != job.left_out:
            job.left_out = dict(left_out)
            self._board.publish()

    def _execution_of(self, id: str) -> Execution:
        record, path = self.jobs.records[id], self.jobs.server_file(id)
        job, proposal, server_data = job_from_text(record.job), record.offer.proposal, None
        check_job_by_files(job, [name for name in proposal.sites if name in self.exchange])
        if proposal.kind == "fit" and job.data.partition != "rows":
            _check_readable(path)
            server_data = self.read_server_file(job, path)
        return take_up(id, lambda: run_of(job, proposal.sites, server_data, proposal.kind), self.jobs.folder(id))

    async def _begin(self, id: str) -> None:
        while True:
            try:
                await super()._begin(id)
                return self._open[id].refusals.tell(self._executions[id])  # before any site is asked
            except Outage as outage:
                if self._open[id].fault != str(outage):
                    log.error("job %s waits until this is mended: %s", id, outage.in_full())
                self._open[id].fault = str(outage)
            await asyncio.sleep(_CHORE_SECONDS)

    async def _run(self, job: OpenJob) -> None:
        id, is_fit = job.id, job.record.offer.proposal.kind == "fit"
        try:
            await self._begin(id)
            self._notify()
            ending = await self._play(id)
            self._end(id, await in_thread(_outcome, self._executions[id], ending, is_fit))
        except InputError as error:
            self._end(id, Outcome("refused", str(error)))
        except Exception as error:  # whatever one job does, the others go on
            self._end(id, Outcome("failed", f"the hub could not run it: {type(error).__name__}: {error}"[:2000]))
        finally:
            self._executions.pop(id, None)
            if id not in self.jobs.open:
                journal.remove(self.jobs.folder(id))


def _check_readable(path: Path) -> None:
    try:
        path.open("rb").close()
    except OSError as error:
        raise Outage("the hub cannot read the file that came with it", f"{path}: {error.strerror}") from None


def _outcome(execution: Execution, ending: Ending, is_fit: bool) -> Outcome:
    run, status = execution.run, ending.status if is_fit or ending.status not in SUCCESSES else "described"
    told = {name: ending.told_to(name, run.counts.left_out)[0] for name in run.names if run.counts.left_out}
    if not (is_fit or ending.status in SUCCESSES):
        return Outcome(status, ending.reason, told=told)
    execution.save()
    outputs = run.outputs(ending)
    return Outcome(status, ending.reason, outputs.fit, files_of(outputs), told)
