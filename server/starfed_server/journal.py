"""A run's events on disk. A hub that restarts replays them, and so asks no site for anything twice.

A checkpoint cannot do that: it holds the iterate and not the method, so resuming from it costs a few visits.
"""

import base64
import contextlib
import hashlib
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.base.version import VERSION
from starfed_core.protocol.documents import Document
from starfed_proto.storage import Damaged, open_for_writing, seal, sync_folder, unseal
from starfed_server.stepping import Event, Kind, Stepper

log = logging.getLogger("starfed")
_FORMAT, _NAME = 1, "journal"
_QUICK_SECONDS = 60.0
"""Until then it stays in memory, unless a site answers by files: visits that come so quickly are cheap to repeat."""
_MOST_BYTES, _MOST_BYTES_WITH_FILES = 2**25, 2**30


class Beginning(Document):
    version: str
    identity: str
    run: str
    checkpoint: str = ""
    """The one that the run resumed from, if any."""


class _Entry(Document):
    kind: Kind
    site: str = ""
    now: float
    data: str = ""
    cause: str = ""
    sent: str
    """A digest of the requests that followed."""
    clock: float


class Journal:
    def __init__(self, folder: Path, beginning: Beginning, length: int = 0) -> None:
        self._path, self.beginning, self._length = folder / _NAME, beginning, length
        self._unwritten = bytearray(b"" if length else _record(beginning))
        self._began, self._has_files = time.monotonic(), False
        self._is_given_up = self._has_warned = False

    @classmethod
    def new(cls, folder: Path, identity: str, run: str, checkpoint: bytes) -> Journal:
        remove(folder)
        return cls(folder, Beginning(version=VERSION, identity=identity, run=run, checkpoint=checkpoint.decode()))

    @classmethod
    def stored(cls, folder: Path) -> Journal | None:
        with contextlib.suppress(OSError, InputError, BadMessage):
            for text, length in _records(folder / _NAME):
                return cls(folder, Beginning.parse(text), length)
        return None

    def replay(self, stepper: Stepper) -> float | None:
        """Returns the run's time now. None if the run takes another course, as after an upgrade: a stored reply would
        then be taken for the answer to a request that its site never saw."""
        now, records = None, _records(self._path)
        try:
            next(records)
            for text, self._length in records:
                entry = _Entry.parse(text)
                event = Event(entry.kind, entry.site, entry.now, base64.b64decode(entry.data), entry.cause)
                if _digest(stepper.apply(event)) != entry.sent:
                    return None
                now = entry.now + max(time.time() - entry.clock, 0.0)
                self._has_files |= entry.kind == "joined by files"
        except Exception:  # no event that raised was written, so this is another course too
            return None
        self._began -= _QUICK_SECONDS
        return now

    def add(self, event: Event, sent: list[tuple[str, bytes]]) -> None:
        if self._is_given_up:
            return
        self._has_files |= event.kind == "joined by files"
        about = {"kind": event.kind, "site": event.site, "now": event.now, "cause": event.cause, "clock": time.time()}
        data = base64.b64encode(event.data).decode()
        self._unwritten += _record(_Entry.model_validate(about | {"data": data, "sent": _digest(sent)}))
        if self._length + len(self._unwritten) > (_MOST_BYTES_WITH_FILES if self._has_files else _MOST_BYTES):
            self._is_given_up, self._unwritten = True, bytearray()
            remove(self._path.parent)

    def write(self) -> None:
        """What the disk does not take waits for the next time. A journal that lacks its end is still good."""
        if not self._unwritten or not (self._has_files or time.monotonic() > self._began + _QUICK_SECONDS):
            return
        try:
            with os.fdopen(open_for_writing(self._path, 0, 0o600), "wb") as file:
                file.truncate(file.seek(self._length))
                file.write(self._unwritten)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            if not self._has_warned:
                log.warning("cannot write %s: %s; a restart of the hub would repeat visits", self._path, error.strerror)
            self._has_warned = True
            return
        if not self._length:
            sync_folder(self._path.parent)
        self._length, self._unwritten = self._length + len(self._unwritten), bytearray()


def remove(folder: Path) -> None:
    with contextlib.suppress(OSError):
        (folder / _NAME).unlink()


def _record(document: Document) -> bytes:
    return seal(_NAME, _FORMAT, document.text()) + b"\n"


def _records(path: Path) -> Iterator[tuple[str, int]]:
    """Each with the place where it ends, up to the first that is not whole."""
    with path.open("rb") as file, contextlib.suppress(Damaged):
        while (record := file.readline() + file.readline()).endswith(b"\n"):
            yield unseal(_NAME, _FORMAT, record[:-1], path), file.tell()


def _digest(sent: list[tuple[str, bytes]]) -> str:
    digest = hashlib.sha256()
    for name, data in sent:
        digest.update(f"{name} {len(data)} ".encode() + data)
    return digest.hexdigest()[:32]
