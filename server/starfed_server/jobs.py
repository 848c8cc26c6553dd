"""A hub's jobs, each in a folder of its own."""

import contextlib
import datetime
import hashlib
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from starfed_core.base.errors import InputError
from starfed_core.protocol.documents import Document
from starfed_proto.storage import Damaged, make_folder, read_sealed, sync_folder, write_atomically, write_sealed
from starfed_proto.study import MOST_OPEN_JOBS, Offer, Proposal
from starfed_server import journal
from starfed_server.outputs import stored_files, write_files
from starfed_server.result_documents import damaged

log = logging.getLogger("starfed")


class Record(Document):
    offer: Offer
    job: str
    """With the network's settings, which sites do not see."""
    title: str
    token: str
    submitted: str
    status: str = ""
    """Empty until it has ended."""
    reason: str = ""
    fit: str = ""
    digests: dict[str, str] = {}
    """Of the documents among its results, by path."""
    told: dict[str, str] = {}
    """By site, where it hears of another status: that of its own part in a job that went on without some sites."""

    @property
    def id(self) -> str:
        return self.offer.id


@dataclass(frozen=True)
class Outcome:
    status: str
    reason: str
    fit: str = ""
    results: Mapping[str, bytes] = field(default_factory=dict)
    told: Mapping[str, str] = field(default_factory=dict)


class _LastJob(Document):
    """Sites know a job by its id, so none may be given twice, even after its folder has been removed."""

    number: int = 0


@dataclass
class Unstored:
    """How a job has ended, until the disk has taken it."""

    record: Record
    results: Mapping[str, bytes]
    cause: str = ""


def _numbered(jobs: Path) -> list[tuple[int, Path]]:
    found = [path for path in jobs.iterdir() if re.fullmatch(r"[0-9]+-[0-9a-f]+", path.name)]
    return sorted((int(path.name.partition("-")[0]), path) for path in found)


def read_records(folder: Path) -> dict[str, Record]:
    """It changes nothing, so the hub may be running."""
    if not (folder / "jobs").is_dir():
        raise InputError(f"{folder} is not a hub's folder; give the one that `starfed hub` was given")
    records = {}
    for _, path in _numbered(folder / "jobs"):
        try:
            if record := read_sealed(path / "job", "job", Record):
                records[record.id] = record
        except Damaged as error:
            log.error("%s; that job is left out, and its folder is kept", error)
    return records


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class JobStore:
    def __init__(self, folder: Path) -> None:
        self._folder, self._last_job = folder / "jobs", folder / "last-job"
        make_folder(self._folder)
        self.records = read_records(folder)
        """In the order of submission."""
        numbered = _numbered(self._folder)
        self._last_number = self._read_last_number()
        if numbered and numbered[-1][0] > self._last_number:  # an earlier release kept no number
            with contextlib.suppress(InputError):  # a full disk must not stop the hub
                self._keep_last_number(numbered[-1][0])
        self.open = {id: record for id, record in self.records.items() if not record.status}
        self.unstored: dict[str, Unstored] = {}

    def _read_last_number(self) -> int:
        try:
            return (read_sealed(self._last_job, "last-job", _LastJob) or _LastJob()).number
        except Damaged as error:
            raise InputError(f"{error}; put it back, or remove it to number on from the newest job's folder") from None

    def _keep_last_number(self, number: int) -> None:
        self._last_number = number
        write_sealed(self._last_job, "last-job", _LastJob(number=number))

    def folder(self, id: str) -> Path:
        return self._folder / id

    def server_file(self, id: str) -> Path:
        """The analyst's name for it is never part of a path."""
        return self.folder(id) / "server-file"

    def results(self, id: str) -> dict[str, bytes]:
        try:
            files = stored_files(self.folder(id))
        except OSError as error:
            raise InputError(f"the hub cannot read this job's results: {error.strerror}") from None
        for path, digest in self.records[id].digests.items():
            if _digest(files.get(path, b"")) != digest:
                raise damaged(path, path in files)
        return files

    def add(self, proposal: Proposal, job: str, title: str, token: str, server_file: bytes) -> Record:
        if len(self.open) >= MOST_OPEN_JOBS:
            raise InputError(f"the hub holds its limit of {MOST_OPEN_JOBS:,} open jobs; cancel some, or wait")
        self._keep_last_number(self._last_number + 1)
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        record = Record(offer=proposal.offered_as(self._last_number), job=job, title=title, token=token, submitted=now)
        make_folder(self.folder(record.id))
        if server_file:
            write_atomically(self.server_file(record.id), server_file, 0o600)
        write_sealed(self.folder(record.id) / "job", "job", record)
        sync_folder(self._folder)
        self.records[record.id] = self.open[record.id] = record
        return record

    def end(self, id: str, outcome: Outcome) -> None:
        """A job with results stays open until they are stored. Its sites then still hold it, so that a hub which is
        restarted meanwhile can ask them again, and a private fit is not charged twice."""
        results, ended = outcome.results, {"status": outcome.status, "reason": outcome.reason, "fit": outcome.fit}
        digests = {path: _digest(content) for path, content in results.items() if path.endswith(".json")}
        record = self.open[id].model_copy(update={**ended, "digests": digests, "told": dict(outcome.told)})
        self.unstored[id] = Unstored(record, results)
        if not results:
            self._close(record)
        self.store(id)

    def store(self, id: str) -> None:
        """Try to write what is unstored of this job."""
        due = self.unstored[id]
        try:
            make_folder(self.folder(id))
            write_files(self.folder(id), due.results)
            write_sealed(self.folder(id) / "job", "job", due.record)
        except (InputError, OSError) as error:
            if not due.cause:
                log.error("%s; the hub keeps trying, and job %s will run again if it restarts first", error, id)
            due.cause = str(error)
        else:
            self._close(self.unstored.pop(id).record)
            journal.remove(self.folder(id))

    def _close(self, record: Record) -> None:
        if self.open.pop(record.id, None):
            self.records[record.id] = record
            log.info("job %s ended as %s: %s", record.id, record.status, record.reason)
