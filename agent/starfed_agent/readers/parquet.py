"""Parquet files, and folders of them as Spark and Arrow write."""

from pathlib import Path
from urllib.parse import unquote

import numpy as np
import polars as pl

from starfed_agent.data.table import Table, Wanted
from starfed_agent.readers.conventions import Conventions
from starfed_agent.readers.header import Header
from starfed_agent.readers.packing import open_bytes
from starfed_agent.readers.records import TableBuilder
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import tidy

_LOGS_OF_VERSIONS = ("_delta_log", ".hoodie", "metadata")


def read_parquet(path: Path, reading: Reading, wanted: Wanted) -> Table:
    """Rows count as lines in messages."""
    try:
        frame = _read_folder(path) if path.is_dir() else _read_file(path)
        return read_frame(path.name, frame, reading, wanted, "Parquet")
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{path.name} is not a Parquet file of plain columns", str(error)[:200]) from None


def read_frame(source: str, frame: pl.DataFrame, reading: Reading, wanted: Wanted, format: str) -> Table:
    # pandas stores its row numbers under this name.
    names = ["" if name.startswith("__index_level_") else tidy(name) for name in frame.columns]
    conventions = Conventions.learn(reading, [], dot_by_default=True, edition=wanted.edition)
    table = TableBuilder(source, Header(names, 0, 0), wanted, conventions, frame.height)
    for at in [at for at in table.builders if frame.dtypes[at].is_nested()]:
        cause = "it holds lists or records, not single values; name it in data.exclude"
        table.refuse(at, InputError(f"{source}, column {names[at]!r}: {cause}"))
    table.add_columns(np.arange(1, frame.height + 1), (_plain(frame.to_series(at)) for at in table.builders))
    return table.finish({"format": format})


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


def _read_folder(folder: Path) -> pl.DataFrame:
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
    return pl.DataFrame([_joined([part[name] for part in parts]) for name in parts[0].columns])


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
