"""Reading a file of any supported kind into a table. The kind is told from the content, not the name."""

import stat
from pathlib import Path

from starfed_agent.data.table import Table, Wanted
from starfed_agent.readers import kinds
from starfed_agent.readers.packing import DAMAGE, ZIP, open_bytes
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Reading


class Unreadable(InputError):
    """The system's fault, such as a network drive that has dropped, and not the file's."""


def require_file(path: Path) -> None:
    """A file is read more than once, so a pipe would lose rows. A folder of Parquet files counts as one file."""
    try:
        mode = path.stat().st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise InputError(f"cannot read {path}: it is a pipe or a device; save its content to a file, and name that")
        if not (stat.S_ISDIR(mode) and any(path.rglob("*.parquet"))):
            path.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def read_table(path: Path, reading: Reading, wanted: Wanted) -> Table:
    require_file(path)
    if wanted.own_layout:
        reading = wanted.own_layout.over(reading)
    try:
        return _read(path, reading, wanted)
    except DAMAGE as error:
        if cause := getattr(error, "strerror", None):
            raise Unreadable(f"cannot read {path.name}: {cause}") from None
        raise InputError(f"cannot read {path.name}: it is damaged or cut short", str(error)[:200]) from None


def _read(path: Path, reading: Reading, wanted: Wanted) -> Table:
    # Each reader is imported when needed, so that an agent loads only the libraries for its own file.
    from starfed_agent.readers import libsvm, text

    start = b""
    if not path.is_dir():
        with open_bytes(path) as file:
            start = file.read(kinds.START_BYTES)
    if unread := kinds.unread_format(start):
        raise InputError(f"{path.name} is {unread}")
    if path.is_dir() or start.startswith(b"PAR1"):
        from starfed_agent.readers.parquet import read_parquet

        return read_parquet(path, reading, wanted)
    if start.startswith(ZIP):
        from starfed_agent.readers.workbook import read_workbook

        return read_workbook(path, reading, wanted)
    if format := kinds.statistical_format(start):
        from starfed_agent.readers.statistical import read_statistical

        return read_statistical(path, format, reading, wanted)
    source = text.TextFile(path, reading.encoding, wanted.purpose == "private", wanted.own_layout)
    if kinds.is_markup(source.head):
        raise InputError(f"{path.name} is HTML or XML, whatever its name; open it and save it as xlsx or CSV")
    if libsvm.looks_like_libsvm(source.head):
        return libsvm.read_libsvm(source)
    from starfed_agent.readers.delimited import read_delimited

    return read_delimited(source, reading, wanted)
