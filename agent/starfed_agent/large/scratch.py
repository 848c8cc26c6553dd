"""The folder for rows that do not fit in memory."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from starfed_core.base.errors import InputError, Outage
from starfed_proto.storage import make_folder

_IN_MEMORY = ("tmpfs", "ramfs")
_failures: list[BaseException] = []
"""The latest, of any thread."""


class Scratch:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def prepare(self) -> None:
        make_folder(self.folder, is_private=True)
        try:
            self.file().close()
        except OSError as error:
            raise InputError(f"scratch: cannot write in {self.folder}: {error.strerror}") from None
        if (kind := _file_system_of(self.folder)) in _IN_MEMORY:
            raise InputError(f"scratch: {self.folder} is in memory ({kind}); name a folder on a disk")

    def file(self) -> IO[bytes]:
        """It has no name, only this user may open it, and it goes when it is closed or the process ends."""
        return tempfile.TemporaryFile(dir=self.folder, buffering=0)

    def outage(self, error: OSError) -> Outage:
        return Outage("its disk cannot take the rows that its memory does not", f"{self.folder}: {error.strerror}")

    def note(self, error: BaseException) -> None:
        """Why an array has been refused."""
        _failures[:] = [self.outage(error) if isinstance(error, OSError) else error.with_traceback(None)]


@contextlib.contextmanager
def with_true_causes() -> Iterator[None]:
    """NumPy takes any failure of its allocator for a lack of memory."""
    try:
        yield
    except MemoryError:
        if _failures:
            raise _failures.pop() from None
        raise


def _file_system_of(folder: Path) -> str:
    device = folder.stat().st_dev
    mount = rf"^\d+ \d+ {os.major(device)}:{os.minor(device)} .* - (\S+)"
    found = re.search(mount, Path("/proc/self/mountinfo").read_text(errors="replace"), re.MULTILINE)
    return found[1] if found else ""
