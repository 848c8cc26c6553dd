"""A site's audit log: a line of JSON for each job, decision and release. Lines are only ever added."""

import datetime
import json
import os
from pathlib import Path

from filelock import FileLock

from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_core.base.errors import InputError
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Setup
from starfed_proto.storage import open_for_writing


class AuditLog:
    def __init__(self, state: Path) -> None:
        self.path, self._lock = state / "audit.log", FileLock(state / ".audit.lock")

    def add(self, event: str, job: str, syncs: bool = True, /, **details: object) -> None:
        """Raises `InputError` if it cannot, and then nothing may be sent."""
        when = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
        line = json.dumps({"time": when, "event": event, "job": job} | details).encode() + b"\n"
        try:
            # `starfed review` writes too, and on Windows an append is not atomic.
            with self._lock, os.fdopen(open_for_writing(self.path, os.O_APPEND, 0o600), "ab") as file:
                file.write(b"\n" * self._is_torn() + line)
                file.flush()
                if syncs:
                    os.fsync(file.fileno())
        except OSError as error:
            raise InputError("it cannot write its audit log, so it sends nothing", str(error)) from None

    def _is_torn(self) -> bool:
        with self.path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            return file.read() not in (b"", b"\n")


class AuditedJob(DisclosureLog):
    """Each line is written before its reply leaves. The first of each kind is also forced to the disk."""

    def __init__(self, audit: AuditLog, job: str, analysis: str = "") -> None:
        super().__init__(analysis)
        self._audit, self._id = audit, job

    def for_analysis(self, name: str) -> "AuditedJob":
        return AuditedJob(self._audit, self._id, name)

    def asked(self, setup: Setup) -> None:
        """The job was logged when it was offered, and the gate admits no other."""

    def record(self, operation: str, kinds: set[Disclosure], error: str = "") -> None:
        details = {"operation": operation, "sent": sorted(kind.name.lower() for kind in kinds)}
        details |= {key: value for key, value in (("analysis", self._analysis), ("text", error)) if value}
        self._audit.add("release", self._id, not kinds <= self.sent.keys(), **details)
        self.sent.update(kinds)
