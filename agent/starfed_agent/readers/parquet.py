"""Parquet files, and folders of them as Spark and Arrow write."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol
from urllib.parse import unquote

import numpy as np
import polars as pl

from starfed_agent.data import room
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
_BYTES_FOR_A_ROW = 1000
"""Of the limit, for one cell and the copies that reading makes of it."""
_IN_A_DAY = {"days": 1, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


class Part(Protocol):
    """Some rows of a table, such as a data frame."""

    @property
    def height(self) -> int: ...

    @property
    def schema(self) -> pl.Schema: ...

    def get_column(self, name: str) -> pl.Series: ...


def read_parquet(path: Path, reading: Reading, wanted: Wanted) -> Table:
    """Rows count as lines in messages."""
    try:
        files = list(_files_in(path)) if path.is_dir() else [(path, {})]
        frames = [_opened(*each) for each in files]
        if len({frozenset(each.collect_schema()) for each in frames}) != 1:
            raise InputError(f"{path.name} is a folder whose Parquet files are not parts of one table; name one file")
        # A type in common depends on which parts hold values.
        is_joined = path.is_dir() and wanted.purpose != "private"
        parts = _stretches(frames, is_joined) if room.limits else _wholes(frames, is_joined)
        return read_parts(path.name, parts, reading, wanted, "Parquet")
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{path.name} is not a Parquet file of plain columns", str(error)[:200]) from None


def read_frame(source: str, frame: pl.DataFrame, reading: Reading, wanted: Wanted, format: str) -> Table:
    return read_parts(source, [frame], reading, wanted, format)


def read_parts(source: str, parts: Sequence[Part], reading: Reading, wanted: Wanted, format: str) -> Table:
    """As if they were one, except for a private fit. It holds one column of one part at a time."""
    stored, is_private = parts[0].schema.names(), wanted.purpose == "private"
    # pandas stores its row numbers under this name.
    names = ["" if name.startswith("__index_level_") else tidy(name) for name in stored]
    conventions = Conventions.learn(reading, [], dot_by_default=True, edition=wanted.edition)
    starts = list(itertools.accumulate((part.height for part in parts), initial=1))
    table = TableBuilder(source, Header(names, 0, 0), wanted, conventions, starts[-1] - 1)
    plain = dict.fromkeys(table.builders, _each_plain if is_private else _plain)

    def cells(part: Part, at: int) -> pl.Series:
        return part.get_column(stored[at]).alias("")  # Polars takes some names for patterns

    def pieces(at: int) -> Iterator[pl.Series]:
        return (cells(part, at) for part in parts)

    for at, builder in list(table.builders.items()):
        kind = parts[0].schema[stored[at]]
        if all(part.schema[stored[at]].is_nested() for part in parts):
            cause = "it holds lists or records, not single values; name it in data.exclude"
            table.refuse(at, InputError(f"{source}, column {names[at]!r}: {cause}"))
        elif is_private or kind.is_numeric():
            continue
        elif kind.is_temporal() and (line := _first_beyond_the_calendar(pieces(at), starts)):
            table.refuse(
                at, cell_error(source, line, names[at], "a date beyond any calendar; mend it or leave it empty")
            )
        elif parts[1:] and kind != pl.Duration:
            if kind == pl.Binary and not all(map(_is_text, pieces(at))):
                plain[at] = _as_hex
            any(builder.foresee(plain[at](piece)) for piece in pieces(at))
    for part, start in zip(parts, starts, strict=False):
        columns = (plain[at](cells(part, at)) for at in table.builders)
        table.add_columns(start + np.arange(part.height), columns)
    return table.finish({"format": format})


def _first_beyond_the_calendar(pieces: Iterable[pl.Series], starts: list[int]) -> int | None:
    found = zip(map(_beyond_the_calendar, pieces), starts, strict=False)
    return next((start + int(beyond.arg_max() or 0) for beyond, start in found if beyond is not None), None)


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
        return column.cast(pl.String) if _is_text(column) else _as_hex(column)
    return column


def _is_text(cells: pl.Series) -> bool:
    try:
        cells.cast(pl.String)
    except pl.exceptions.PolarsError:
        return False
    return True


def _as_hex(column: pl.Series) -> pl.Series:
    return column.bin.encode("hex")


def _opened(path: Path, shared: Mapping[str, str | None]) -> pl.LazyFrame:
    with path.open("rb") as file:
        is_packed = file.read(4) != b"PAR1"
    if room.limits and not is_packed:
        frame = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
    else:
        room.check_whole(path, "a Parquet file that is compressed as a whole")
        with open_bytes(path) as content:
            frame = pl.read_parquet(content).lazy()
    own = frame.collect_schema()
    return frame.with_columns(pl.lit(shared[name], pl.String).alias(name) for name in shared if name not in own)


def _files_in(folder: Path) -> Iterator[tuple[Path, dict[str, str | None]]]:
    """A subfolder named `sex=male` gives its files that column."""
    if any((folder / log).is_dir() for log in _LOGS_OF_VERSIONS):
        raise InputError(f"{folder.name} is a versioned table, whose files hold old rows too; export it as one file")
    for path in sorted(folder.rglob("*")):
        steps = path.relative_to(folder).parts
        if path.is_dir() or any(step[0] in "._" and "=" not in step for step in steps):
            continue
        if path.suffix != ".parquet":
            raise InputError(f"{folder.name} is a folder, and not only of Parquet files; name the data file")
        pairs = (map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step)
        yield path, {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def _wholes(frames: list[pl.LazyFrame], is_joined: bool) -> Sequence[Part]:
    parts = [each.collect() for each in frames]
    return (
        [pl.DataFrame([_joined([part[name] for part in parts]) for name in parts[0].columns])] if is_joined else parts
    )


@dataclass(frozen=True)
class _Stretch:
    frame: pl.LazyFrame
    height: int
    schema: pl.Schema
    specimens: Mapping[str, list[pl.Series]]
    """Of each type that the files give a column, where they differ."""

    def get_column(self, name: str) -> pl.Series:
        cells = _only(self.frame, name).collect().to_series()
        return _joined([*self.specimens[name], cells]).tail(len(cells)) if name in self.specimens else cells


def _only(frame: pl.LazyFrame, name: str) -> pl.LazyFrame:
    return frame.select(pl.nth(frame.collect_schema().names().index(name)))


def _stretches(frames: list[pl.LazyFrame], is_joined: bool) -> Sequence[Part]:
    """For a site with a limit on its memory."""
    schemas, most = [each.collect_schema() for each in frames], max(room.limits[-1] // _BYTES_FOR_A_ROW, 100)
    specimens = {}
    for name, kind in schemas[0].items() if is_joined else ():
        if any(each[name] != kind for each in schemas):
            firsts = (_only(each, name).drop_nulls().head(1).collect(engine="streaming").to_series() for each in frames)
            specimens[name] = [pl.Series(name, [], kind), *{each.dtype: each for each in firsts if len(each)}.values()]
    joined = pl.Schema({**schemas[0], **{name: _joined(each).dtype for name, each in specimens.items()}})
    heights = (each.select(pl.len()).collect().item() for each in frames)
    return [
        _Stretch(frame.slice(start, most), min(most, height - start), joined if is_joined else schema, specimens)
        for frame, schema, height in zip(frames, schemas, heights, strict=True)
        for start in range(0, height or 1, most)
    ]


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
