"""A site's audit log: a line of JSON for each job, decision and release. Lines are only ever added.

A line's hash is the SHA-256 of the hash before it, of any text between the two that has none, and of the line itself
without its hash. So no line can be changed, added or removed without changing all that follow.
"""

import contextlib
import datetime
import hashlib
import json
import os
import re
import sys
from pathlib import Path
from typing import BinaryIO

import numpy as np

from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_core.base.errors import InputError, Outage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.envelope import Reply
from starfed_proto.storage import locked, open_for_writing

HASH_AT_END = re.compile(rb', "hash": "([0-9a-f]{64})"\}\n')
_END_BYTES = 100
_MOST_NUMBERS, _LONGEST_DOCUMENT = 40, 10_000
"""A reply that is larger is logged by its digest alone."""


def chained(previous: str, between: bytes, entry: bytes) -> str:
    return hashlib.sha256(previous.encode() + between + entry).hexdigest()


class AuditLog:
    def __init__(self, state: Path) -> None:
        self.path, self._head, self._lock = state / "audit.log", state / "audit.head", state / ".audit.lock"

    def add(self, event: str, job: str, syncs: bool = True, /, **details: object) -> None:
        """Raises `Outage` if it cannot, and then nothing may be sent."""
        when = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
        entry = json.dumps({"time": when, "event": event, "job": job} | details).encode()
        try:
            # `starfed review` writes too, and on Windows an append is not atomic.
            with locked(self._lock), os.fdopen(open_for_writing(self.path, os.O_APPEND, 0o600), "ab") as file:
                previous, between = self._end()
                mending = b"\n" * (between[-1:] not in (b"", b"\n"))
                own = chained(previous, between + mending, entry)
                file.write(mending + entry[:-1] + f', "hash": "{own}"}}\n'.encode())
                file.flush()
                if syncs:
                    os.fsync(file.fileno())
                    self._note_head(file.tell(), own)
        except (OSError, InputError) as error:
            raise Outage("it cannot write its audit log, so it sends nothing", str(error)) from None

    def head(self) -> tuple[int, str]:
        """The log's length and last hash when it was last forced to the disk. It shows a log that was cut short."""
        with contextlib.suppress(OSError, ValueError):
            length, last = self._head.read_text().split()
            return int(length), last
        return 0, ""

    def _note_head(self, length: int, last: str) -> None:
        with os.fdopen(open_for_writing(self._head, 0, 0o600), "wb") as file:
            file.write(f"{length:020} {last}".encode())

    def _end(self) -> tuple[str, bytes]:
        """The last hash, and what follows it."""
        with self.path.open("rb") as file:
            length, (noted_length, noted) = file.seek(0, os.SEEK_END), self.head()
            last, between = _after_last_hash(file, max(length - _END_BYTES, 0))
            if between or not last:
                last, between = _after_last_hash(file, 0)
        # Going on from the lost line keeps the loss in sight.
        return (noted if length < noted_length else last), between


def _after_last_hash(file: BinaryIO, start: int) -> tuple[str, bytes]:
    file.seek(start)
    found = list(HASH_AT_END.finditer(text := file.read()))
    return (found[-1][1].decode(), text[found[-1].end() :]) if found else ("", text)


def acting_user() -> dict[str, str]:
    """From the operating system, since anyone can set LOGNAME. Under `sudo` or `su`, Linux knows who logged in too."""
    if sys.platform == "win32":
        return {"by": os.getlogin()}
    import pwd

    def name_of(user: int) -> str:
        try:
            return pwd.getpwuid(user).pw_name
        except KeyError:
            return f"user {user}"

    found = {"by": name_of(os.getuid())}
    with contextlib.suppress(OSError, ValueError):
        if (login := int(Path("/proc/self/loginuid").read_text())) not in (os.getuid(), 2**32 - 1):
            found["login"] = name_of(login)
    return found


class AuditedJob(DisclosureLog):
    """Each line is written before its reply leaves. The first of each kind is also forced to the disk."""

    def __init__(self, audit: AuditLog, job: str, analysis: str = "") -> None:
        super().__init__(analysis)
        self._audit, self._id = audit, job
        self.kinds_in_all: set[Disclosure] = set()
        """Those of its analyses too."""

    def for_analysis(self, name: str) -> AuditedJob:
        own = AuditedJob(self._audit, self._id, name)
        own.kinds_in_all = self.kinds_in_all
        return own

    def asked(self, setup: Setup) -> None:
        """The job was logged when it was offered, and the gate admits no other."""

    def record(self, operation: str, kinds: set[Disclosure], reply: Reply) -> None:
        details = {"operation": operation, "sent": sorted(kind.name.lower() for kind in kinds)}
        details |= {key: value for key, value in (("analysis", self._analysis), ("text", reply.refusal)) if value}
        self._audit.add("release", self._id, not kinds <= self.sent.keys(), **details, **_content_of(reply))
        self.sent.update(kinds)
        self.kinds_in_all.update(kinds)


def _content_of(reply: Reply) -> dict[str, object]:
    """The digest is of each part in the order of their names: its name, its length in bytes, and those bytes."""
    vectors = reply.vectors | ({} if reply.vector is None else {"vector": reply.vector})
    arrays = vectors | {name: np.array([number]) for name, number in reply.numbers.items()}
    parts = {name: each.astype("<f8").tobytes() for name, each in arrays.items()} | reply.masked
    parts |= {name: text.encode() for name, text in (("document", reply.document), ("text", reply.refusal)) if text}
    digest = hashlib.sha256()
    for name in sorted(parts):
        digest.update(f"{name} {len(parts[name])} ".encode() + parts[name])
    values: dict[str, object] = {"document": reply.document} if 0 < len(reply.document) <= _LONGEST_DOCUMENT else {}
    if sum(map(len, arrays.values())) <= _MOST_NUMBERS and reply.is_finite():
        values |= {name: float(each) for name, each in reply.numbers.items()}
        values |= {name: each.tolist() for name, each in vectors.items()}
    return {"digest": digest.hexdigest()} | ({"values": values} if values else {})
