"""The documents that a hub exchanges with standing sites and with analysts."""

import hashlib
import json
import re
from typing import Annotated, Any, Literal

from pydantic import Field

from starfed_core.analyses.registry import read_job
from starfed_core.base.errors import InputError
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Document, Purpose
from starfed_core.study.planning import check_job

STUDY_SERVICE = "starfed.v1.Study"
MOST_OPEN_JOBS = 1000
JobId = Annotated[str, Field(pattern=r"^[0-9]{1,12}-[0-9a-f]{12}$")]
_INPUT_DIGEST = " / SHA-256 "
"""No file's name holds a slash."""
_LOCAL_KEYS = ("files", "test_files", "file", "split", "split_order")


def portable(job: Job) -> dict[str, Any]:
    """A job's tables without what means something only on its author's machine."""
    tables = job.model_dump(mode="json", exclude_unset=True, exclude={"faults"})
    data = tables["data"] = {key: value for key, value in tables.get("data", {}).items() if key not in _LOCAL_KEYS}
    for key in {"labels", "constraint"} & data.keys():
        data[key] = re.split(r"[/\\]", data[key])[-1]
    return tables


def job_from_text(text: str) -> Job:
    try:
        tables = json.loads(text)
    except ValueError, RecursionError:
        tables = None
    if not isinstance(tables, dict):
        raise InputError("the job is not a set of tables")
    check_job(job := read_job(tables, "the job"))
    return job


def names_its_input(job: Job) -> bool:
    """Of a proposal's job. An earlier release's hub gives only the file's name."""
    name = job.data.labels if job.data.partition == "columns" else job.data.constraint
    return _INPUT_DIGEST in (name or "")


class Proposal(Document):
    """All that a site decides on."""

    kind: Purpose
    analyst: str
    sites: list[str]
    job: str
    """Its tables, as JSON."""

    @classmethod
    def of(cls, kind: Purpose, analyst: str, sites: list[str], job: Job, input: bytes = b"") -> Proposal:
        """`input` is the analyst's own file of labels or constraints. Its digest follows its name, where sites of
        every release take it into the proposal's."""
        tables = {name: table for name, table in portable(job).items() if name != "network"}
        for key in {"labels", "constraint"} & tables["data"].keys() if input else ():
            tables["data"][key] += f"{_INPUT_DIGEST}{hashlib.sha256(input).hexdigest()}"
        # The order of levels and of recodings can matter, so only the keys of each table are sorted.
        ordered = {name: dict(sorted(tables[name].items())) for name in sorted(tables)}
        return cls(kind=kind, analyst=analyst, sites=sorted(sites), job=json.dumps(ordered))

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps([self.kind, self.analyst, self.sites, self.job]).encode()).hexdigest()

    def offered_as(self, number: int) -> Offer:
        return Offer(id=f"{number}-{self.digest[:12]}", proposal=self)


class Offer(Document):
    id: JobId
    """A serial number, and the start of the proposal's digest."""
    proposal: Proposal


class Ended(Document):
    """It holds no reason, which could be another site's error."""

    id: JobId
    status: str
    fit: str = ""


class OfferedJobs(Document):
    offers: Annotated[list[Offer], Field(max_length=MOST_OPEN_JOBS)] = []
    running: str = ""
    """For a site that answers one job at a time."""
    turn: str = ""
    """It changes with that job. The site's replies count only once its consents have repeated it."""
    ended: list[Ended] = []


class Consent(Document):
    state: Literal["accepted", "waiting", "refused"]
    reason: str = ""


class Consents(Document):
    by_job: dict[str, Consent] = {}
    """A job that is left out is one that the site cannot answer for now."""
    delays: dict[str, Annotated[str, Field(max_length=500)]] = {}
    """By job: the passing fault for which it is left out."""
    at_work: list[str] = []
    """The jobs whose request it is still working on. Asking again would only have that work done twice."""
    turn: str = ""
    lacks_test_data: bool = False
    """Its site file names none."""


class JobState(Document):
    id: JobId
    kind: Purpose
    title: str
    submitted: str
    state: str
    """`queued`, `awaiting approval`, `waiting for sites`, `running` or `storing results`; then how it ended."""
    has_ended: bool = False
    detail: str = ""
    progress: dict[str, Any] | None = None
