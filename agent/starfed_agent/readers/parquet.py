"""Parquet files, and folders of them as Spark and Arrow write."""

from pathlib import Path
from urllib.parse import unquote

import numpy as np
import polars as pl

from starfed_agent.data.table import Table, Wanted, cell_error
from starfed_agent.readers.conventions import Conventions
from starfed_agent.readers.header import Header
from starfed_agent.readers.packing import open_bytes
from starfed_agent.readers.records import TableBuilder
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import tidy

_LOGS_OF_VERSIONS = ("_delta_log", ".hoodie", "metadata")
_MOST_DAYS = 90_000_000
_IN_A_DAY = {"days": 1, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def read_parquet(path: Path, reading: Reading, wanted: Wanted) -> Table:
    """Rows count as lines in messages."""
    try:
        parts = _read_folder(path) if path.is_dir() else [_read_file(path)]
        if path.is_dir() and wanted.purpose != "private":  # a type in common depends on which parts hold values
            parts = [pl.DataFrame([_joined([part[name] for part in parts]) for name in parts[0].columns])]
        return _read_parts(path.name, parts, reading, wanted, "Parquet")
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{path.name} is not a Parquet file of plain columns", str(error)[:200]) from None


def read_frame(source: str, frame: pl.DataFrame, reading: Reading, wanted: Wanted, format: str) -> Table:
    return _read_parts(source, [frame], reading, wanted, format)


def _read_parts(source: str, parts: list[pl.DataFrame], reading: Reading, wanted: Wanted, format: str) -> Table:
    frame, is_private = parts[0], wanted.purpose == "private"
    parts = [part if part.columns == frame.columns else part[frame.columns] for part in parts]
    # pandas stores its row numbers under this name.
    names = ["" if name.startswith("__index_level_") else tidy(name) for name in frame.columns]
    conventions = Conventions.learn(reading, [], dot_by_default=True, edition=wanted.edition)
    table = TableBuilder(source, Header(names, 0, 0), wanted, conventions, frame.height)
    for at in list(table.builders):
        if all(part.to_series(at).dtype.is_nested() for part in parts):
            cause = "it holds lists or records, not single values; name it in data.exclude"
            table.refuse(at, InputError(f"{source}, column {names[at]!r}: {cause}"))
        elif not is_private and (beyond := _beyond_the_calendar(frame.to_series(at))) is not None:
            cause = "a date beyond any calendar; mend it or leave it empty"
            table.refuse(at, cell_error(source, 1 + int(beyond.arg_max() or 0), names[at], cause))
    plain, rows_before = _each_plain if is_private else _plain, 0
    for part in parts:
        lines = rows_before + np.arange(1, part.height + 1)
        table.add_columns(lines, (plain(part.to_series(at)) for at in table.builders))
        rows_before += part.height
    return table.finish({"format": format})


def _beyond_the_calendar(column: pl.Series) -> pl.Series | None:
    """Such as a database's `infinity`, which Polars cannot spell. None if there is no such cell."""
    if column.dtype not in (pl.Date, pl.Datetime):
        return None
    most = _MOST_DAYS * _IN_A_DAY[getattr(column.dtype, "time_unit", "days")]
    beyond = (column.to_physical().cast(pl.Float64).abs() > float(most)).fill_null(False)
    return beyond if beyond.any() else None


def _each_plain(column: pl.Series) -> pl.Series:
    """For a private fit. A cell that cannot be read is missing."""
    if column.dtype.is_nested():
        return pl.Series([None] * len(column), dtype=pl.String)
    if column.dtype == pl.Binary:
        return pl.Series([None if cell is None else _text_or_hex(cell) for cell in column], dtype=pl.String)
    if (beyond := _beyond_the_calendar(column)) is not None:
        return pl.select(pl.when(~beyond).then(column)).to_series()
    return _plain(column)


def _text_or_hex(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeError:
        return cell.hex()


def _plain(column: pl.Series) -> pl.Series:
    """A duration is a number of days, as the difference of two dates is."""
    if column.dtype == pl.Duration:
        return column.dt.total_days(fractional=True)
    if column.dtype == pl.Binary:
        try:
            return column.cast(pl.String)
        except pl.exceptions.PolarsError:
            return column.bin.encode("hex")
    return column


def _read_file(path: Path) -> pl.DataFrame:
    with open_bytes(path) as file:
        return pl.read_parquet(file)


def _read_folder(folder: Path) -> list[pl.DataFrame]:
    """A subfolder named `sex=male` gives its files that column."""
    if any((folder / log).is_dir() for log in _LOGS_OF_VERSIONS):
        raise InputError(f"{folder.name} is a versioned table, whose files hold old rows too; export it as one file")
    parts = []
    for path in sorted(folder.rglob("*")):
        steps = path.relative_to(folder).parts
        if path.is_dir() or any(step[0] in "._" and "=" not in step for step in steps):
            continue
        if path.suffix != ".parquet":
            raise InputError(f"{folder.name} is a folder, and not only of Parquet files; name the data file")
        pairs = (map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step)
        shared = {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}
        part = _read_file(path)
        parts.append(part.with_columns(pl.lit(shared[n], pl.String).alias(n) for n in shared if n not in part.columns))
    if len({frozenset(part.columns) for part in parts}) != 1:
        raise InputError(f"{folder.name} is a folder whose Parquet files are not parts of one table; name one file")
    return parts


def _joined(pieces: list[pl.Series]) -> pl.Series:
    """A part in which a column is empty may give it any type, so only the others' types count."""
    kinds = {piece.dtype for piece in pieces if piece.null_count() < len(piece)} or {pieces[0].dtype}
    # Beside numbers a date would become a bare count. As text, the mixture is found if a job uses the column.
    is_mixed = any(kind.is_temporal() for kind in kinds) and any(kind.is_numeric() for kind in kinds)
    frames = []
    for piece in pieces:
        if piece.null_count() == len(piece):
            piece = pl.Series(piece.name, [None] * len(piece), min(kinds, key=str))
        if is_mixed:
            piece = _plain(piece).cast(pl.String)
        elif piece.dtype == pl.Float32 and len(kinds) > 1:
            piece = piece.cast(pl.String).cast(pl.Float64)  # 0.3, as in the other parts
        frames.append(piece.to_frame())
    return pl.concat(frames, how="vertical_relaxed").to_series()
