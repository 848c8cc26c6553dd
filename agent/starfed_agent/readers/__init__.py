"""Reading a file of any supported kind into a table. The kind is told from the content, not the name."""

import gzip
import zlib
from io import BufferedIOBase
from pathlib import Path

from starfed_agent.data.table import Table, Wanted
from starfed_core.base.errors import InputError
from starfed_core.job.tables import Reading


def require_file(path: Path) -> None:
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def open_bytes(path: Path) -> BufferedIOBase:
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return gzip.open(path, "rb") if is_gzip else path.open("rb")


def read_table(path: Path, reading: Reading, wanted: Wanted) -> Table:
    try:
        return _read(path, reading, wanted)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path.name}: {getattr(error, 'strerror', None) or error}") from None


def _read(path: Path, reading: Reading, wanted: Wanted) -> Table:
    # Each reader is imported when needed, so that an agent loads only the libraries for its own file.
    from starfed_agent.readers import libsvm, text

    with open_bytes(path) as file:
        magic = file.read(8)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or encrypted Excel file; save it as plain xlsx or CSV")
    if magic.startswith(b"PAR1"):
        from starfed_agent.readers.parquet import read_parquet

        return read_parquet(path, reading, wanted)
    if magic.startswith(b"PK\x03\x04"):
        from starfed_agent.readers.workbook import read_workbook

        return read_workbook(path, reading, wanted)
    source = text.TextFile(path, reading.encoding)
    if libsvm.looks_like_libsvm(source.head):
        return libsvm.read_libsvm(source)
    from starfed_agent.readers.delimited import read_delimited

    return read_delimited(source, reading, wanted)
