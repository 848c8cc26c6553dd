"""The folder that files come and go by. People copy into it, so a file is known by its content and not its name."""

import contextlib
import re
import stat
import time
from dataclasses import dataclass
from pathlib import Path

from starfed_core.base import limits
from starfed_core.base.errors import InputError
from starfed_proto.exchange.envelopes import MARK, Envelope, Unusable, Writer
from starfed_proto.storage import write_atomically

SUFFIX = ".starfed"
_LONGEST_FILE, _START_BYTES = 4 * limits.MESSAGE_BYTES, 200
Stamp = tuple[int, int, int]


class Unrelated(Unusable):
    """It does not even look like one of ours."""


def next_number(last: int) -> int:
    """The time in milliseconds, so that numbers rise even after a writer has lost its records."""
    return max(last + 1, time.time_ns() // 10**6)


def file_name(site: str) -> str:
    return re.sub(r"[^\w.@+-]", "_", site)


@dataclass(frozen=True)
class ExchangeFolder:
    path: Path
    site: str
    own: Writer

    def files(self) -> dict[Path, Stamp]:
        found = {}
        try:
            paths = sorted(path for path in self.path.iterdir() if not path.name.startswith("."))
        except OSError as error:
            raise InputError(f"cannot list the exchange folder {self.path}: {error.strerror}") from None
        for path in paths:
            with contextlib.suppress(OSError):  # it has just been taken away
                if stat.S_ISREG((about := path.stat()).st_mode):
                    found[path] = about.st_size, about.st_mtime_ns, about.st_ctime_ns
        return found

    def read(self, path: Path) -> Envelope:
        """One of either writer, for this site."""
        try:
            with path.open("rb") as file:
                start = file.read(_START_BYTES)
                if path.suffix != SUFFIX and MARK.encode() not in start.replace(b"\0", b""):
                    raise Unrelated("it is not one of Starfed's files")
                if path.stat().st_size > _LONGEST_FILE:
                    raise Unusable(f"it is longer than the limit of {_LONGEST_FILE >> 20} MiB")
                envelope = Envelope.read(start + file.read())
        except OSError as error:
            raise Unusable(f"it cannot be read: {error.strerror}") from None
        if envelope.site != self.site:
            way = "for" if envelope.writer == "hub" else "from"
            raise Unusable(f"it is {way} the site {envelope.site[:200]!r}, and this folder is for {self.site!r}")
        return envelope

    def path_of(self, number: int) -> Path:
        return self.path / f"{self._prefix}{number}{SUFFIX}"

    def write(self, envelope: Envelope) -> Path:
        """In place of this writer's earlier ones."""
        write_atomically(path := self.path_of(envelope.number), envelope.as_file())
        self.remove_own(but=path)
        return path

    def is_own(self, path: Path) -> bool:
        return bool(re.fullmatch(f"{re.escape(self._prefix)}[0-9]+{re.escape(SUFFIX)}", path.name))

    def remove_own(self, but: Path | None = None) -> None:
        for path in filter(self.is_own, self.files()):
            if path != but:
                remove(path)

    @property
    def _prefix(self) -> str:
        return f"{'to' if self.own == 'hub' else 'from'}-{file_name(self.site)}-"


def remove(path: Path) -> None:
    """One that stays is only passed over again."""
    with contextlib.suppress(OSError):
        path.unlink()
