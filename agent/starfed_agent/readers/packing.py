"""Opening a file whose content may be compressed, or be the one file in a zip archive."""

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from starfed_core.base.errors import InputError, listing

DAMAGE: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
"""What reading raises when a file is cut short or corrupt."""
with contextlib.suppress(ImportError):  # a zip archive may use it, and Python may be built without it
    from compression.zstd import ZstdError

    DAMAGE += (ZstdError,)
ZIP = b"PK\x03\x04"
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
_MOST_LAYERS = 3


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The content from its start. A workbook is a zip archive too, and is left as it is."""
    with contextlib.ExitStack() as opened:
        file: IO[bytes] = opened.enter_context(path.open("rb"))
        for _ in range(_MOST_LAYERS):
            if (inner := _unpacked(file, path.name)) is None:
                break
            file = opened.enter_context(inner)
        file.seek(0)
        yield file


def _unpacked(file: IO[bytes], name: str) -> Any:
    file.seek(0)
    start = file.read(10)
    file.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(file, "rb")
    if _BZIP2.match(start):
        return bz2.open(file)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.open(file)
    return _only_member(file, name) if start.startswith(ZIP) else None


def _only_member(file: IO[bytes], name: str) -> IO[bytes] | None:
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile, ValueError, NotImplementedError:
        raise InputError(f"{name} is not a readable xlsx workbook or zip archive; it may be cut short") from None
    names = archive.namelist()
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
        raise InputError(f"{name} is an xlsb or OpenDocument file; save it as xlsx or CSV")
    if "[Content_Types].xml" in names:
        return None
    members = [member for member in names if not (member.endswith("/") or _is_litter(PurePosixPath(member)))]
    if len(members) != 1:
        cause = f"{name} is a zip archive of {len(members):,} files, not of one; unpack it and name the data file"
        raise InputError(cause, f"it holds {listing(members)}" if members else "")
    try:
        return archive.open(members[0])
    except RuntimeError:
        raise InputError(f"{name} is a zip archive with a password or an unusual compression; unpack it") from None


def _is_litter(member: PurePosixPath) -> bool:
    """What a desktop adds to an archive unasked."""
    return "__MACOSX" in member.parts or member.name.startswith(".") or member.name in ("Thumbs.db", "desktop.ini")
