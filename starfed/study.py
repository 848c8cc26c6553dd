"""Working with a hub from Python."""

import contextlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from starfed.api import Folder, Result
from starfed_agent.offline.local_job import JobLike, LocalJob
from starfed_core.base.errors import InputError
from starfed_core.design.description import StudyDescription
from starfed_core.protocol.documents import Purpose
from starfed_core.runtime.outcome import SUCCESSES
from starfed_proto.analyst import AnalystLine
from starfed_proto.channel import choose_security
from starfed_proto.endpoint import Address
from starfed_proto.storage import own_folder
from starfed_proto.study import JobState, portable
from starfed_server.outputs import by_analysis, read_outputs, write_files
from starfed_server.result_documents import FromLaterVersion, read_document


class Hub:
    """A hub at HOST:PORT, for the analyst whose bundle is in `tls`. Jobs are files or their tables."""

    def __init__(self, server: str, *, tls: Folder | None = None, insecure: bool = False) -> None:
        address = Address.parse(server, "server")
        self._line = AnalystLine(address, choose_security(address, None if tls is None else Path(tls), insecure))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self._line.close()

    def submit(self, job: JobLike) -> str:
        """Hand a job over, and return its id at once."""
        return send(self._line, LocalJob.load(job), "fit")

    def result(self, id: str, out: Folder | None = None) -> Result:
        """Wait for a job to end. One that a site refused, or that was cancelled, raises `InputError`."""
        state, files = collect(self._line, id, None if out is None else Path(out))
        if state.kind != "fit":
            raise InputError(f"job {state.id} is a description, which has no model")
        if "result.json" not in files:
            return Result({"status": state.state, "reason": state.detail}, None)
        return _stored_result(files)

    def run(self, job: JobLike, out: Folder | None = None) -> Result:
        """`submit`, then `result`."""
        return self.result(self.submit(job), out)

    def describe(self, job: JobLike | None = None) -> dict[str, Any]:
        """The contents of description.json, for the job's columns or for all."""
        state, files = collect(self._line, send(self._line, LocalJob.load(job or {}), "describe"), None)
        if "description.json" not in files:
            raise InputError(f"job {state.id} ended as {state.state}: {state.detail}")
        return dict(json.loads(files["description.json"]))

    def jobs(self) -> list[dict[str, Any]]:
        """Your jobs, oldest first, each with its `id`, `state` and `detail`."""
        return [state.model_dump() for state in self._line.jobs()]

    def cancel(self, id: str) -> None:
        self._line.cancel(id)


def _stored_result(files: Mapping[str, bytes]) -> Result:
    details, model, description = (
        json.loads(files.get(f"{name}.json", b"null")) for name in ("result", "model", "description")
    )
    parts = by_analysis(files)
    return Result(
        details,
        model,
        {name: _stored_result(parts[name]) for name in details.get("analyses", ()) if name in parts},
        description,
    )


def send(line: AnalystLine, local: LocalJob, kind: Purpose) -> str:
    data, content = local.job.data, b""
    if kind == "fit" and (written := data.labels or (data.constraint if data.partition == "blocks" else None)):
        if (path := local.path(written)).is_dir():
            raise InputError(f"{path} is a folder; a hub takes the labels as one file")
        local.server_data()  # a fault is best reported here, with the file's own name
        content = path.read_bytes()
    return line.submit(kind, json.dumps(portable(local.job)), content).id


def collect(
    line: AnalystLine, id: str, out: Path | None, on_state: Callable[[JobState], None] = lambda state: None
) -> tuple[JobState, dict[str, bytes]]:
    state = line.wait(id, on_state)
    if state.state == "refused":
        raise InputError(state.detail)
    if state.state == "cancelled":
        raise InputError(f"job {state.id} was cancelled")
    _check_whole(state, files := line.files(id))
    if out:
        with own_folder(out):
            write_files(out, files)
    return state, files


def _check_whole(state: JobState, files: Mapping[str, bytes]) -> None:
    """Before any is written over a good copy. Those of a later version are still worth saving."""
    with contextlib.suppress(FromLaterVersion):
        if state.state in SUCCESSES or "result.json" in files:
            read_outputs(files)
    if state.state == "described":
        read_document(files, "description.json", StudyDescription.parse)
