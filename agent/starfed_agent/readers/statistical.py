"""Stata, SPSS and SAS files."""

import codecs
import importlib
import io
import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from starfed_agent.data.table import AnyColumn, DateForm, Labelling, NumberColumn, Table, TextColumn, Wanted
from starfed_agent.readers.calendars import as_dates, each_as_date
from starfed_agent.readers.conventions import Conventions
from starfed_agent.readers.header import Header, in_the_jobs_spelling
from starfed_agent.readers.missing import MissingCodes
from starfed_agent.readers.packing import open_bytes
from starfed_agent.readers.records import TableBuilder
from starfed_core.base.errors import InputError, missing_extra
from starfed_core.base.version import Edition
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import level_key, spell_level, tidy
from starfed_core.protocol.documents import Doubt
from starfed_core.protocol.doubts import DoubtKind

log = logging.getLogger("starfed")

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_IN_ICONV = {
    "mac-roman": "macintosh",
    "mac-latin2": "mac-centraleurope",
    "mac-iceland": "mac-is",
    "utf-16-le": "utf-16le",
    "utf-16-be": "utf-16be",
    "iso2022_jp": "iso-2022-jp",
}
_STATA_IN_UTF8 = re.compile(rb"<stata_dta><header><release>(?!117)")
_TRANSPORT_RECORD, _TRANSPORT_MEMBER = 80, b"HEADER RECORD*******MEMB"


def read_statistical(path: Path, format: str, reading: Reading, wanted: Wanted) -> Table:
    """Rows count as lines in messages. What the file itself declares to be missing is missing."""
    is_private = wanted.purpose == "private"
    frame, about = _load(path, format, reading, is_private)
    conventions = Conventions.learn(reading, [], dot_by_default=True, edition=wanted.edition)
    header = in_the_jobs_spelling(Header(list(map(tidy, frame.columns)), 0, 0), wanted, conventions.codes)
    is_current, coded = wanted.edition > Edition.SECOND, set(map(wanted.key, conventions.codes))
    catalogue = _catalogue_labels(path, about, reading) if format == "SAS" and is_current else {}
    stored: list[_Stored] = []
    for name, column in zip(header.names, frame.get_columns(), strict=True):
        labels, is_coded = about.variable_value_labels.get(column.name, {}), wanted.key(name) in coded
        own = _Stored(_without_missing(column, labels, conventions.missing) if labels and not is_coded else column)
        own.labels, own.is_fixed = labels or catalogue.get(column.name, {}), is_private
        present = own.codes.drop_nulls().unique().to_list() if labels and not (is_coded or is_private) else []
        own.are_levels = bool(present) and all(map(labels.get, present))
        own.is_partly_labelled = any(map(labels.get, present)) and not own.are_levels and column.dtype.is_numeric()
        if about.readstat_variable_types.get(column.name) == "float" and column.dtype.is_float() and not own.are_levels:
            own.codes = own.codes.cast(pl.Float32).cast(pl.String).cast(pl.Float64)  # 13.1, not 13.100000381
        if is_current and column.dtype.is_numeric() and not (own.are_levels or is_coded):
            display = about.original_variable_types.get(column.name) or ""
            own.dates = (each_as_date if is_private else as_dates)(own.codes, format.split()[0], display)
        if is_private:  # one code without a label must not turn the others into numbers
            own.are_levels = bool(labels) and not is_coded and own.dates is None
        stored.append(own)
    labelled = [header.names[at] for at, own in enumerate(stored) if own.are_levels]
    wanted = replace(wanted, as_text=(*wanted.as_text, *labelled))
    builder = TableBuilder(path.name, header, wanted, conventions, frame.height)
    builder.add_columns(
        np.arange(1, frame.height + 1), (stored[at].cells(reading.decimal or ".") for at in builder.builders)
    )
    facts = {"read by their value labels (data.codes)": ", ".join(labelled)} if labelled else {}
    table = builder.finish({"format": format} | facts)
    read = {wanted.key(header.names[at]): stored[at] for at in builder.builders}
    columns = {key: read[key].completed(column) if is_current else column for key, column in table.columns.items()}
    doubts = [doubt for key, column in columns.items() for doubt in read[key].doubts(column)]
    return replace(table, columns=columns, doubts=(*table.doubts, *doubts))


@dataclass
class _Stored:
    """A column as the file has it."""

    codes: pl.Series
    labels: dict[Any, str] = field(default_factory=dict)
    are_levels: bool = False
    is_partly_labelled: bool = False
    is_fixed: bool = False
    dates: pl.Series | None = None

    def cells(self, mark: str) -> pl.Series:
        if self.are_levels:
            named = {
                code: self.labels.get(code) or (code if isinstance(code, str) else str(code).replace(".", mark))
                for code in self.codes.drop_nulls().unique()
            }
            return self.codes.replace_strict(named, default=None, return_dtype=pl.String)
        return self.codes if self.dates is None else self.dates

    def completed(self, column: AnyColumn) -> AnyColumn:
        """With what its cells do not show."""
        if self.dates is not None:
            return replace(column, dates=DateForm.CONVERTED) if column.dates else column
        # Stata's missing values .a to .z may have labels too.
        labels = {
            code: text for code, text in self.labels.items() if isinstance(code, str) != self.codes.dtype.is_numeric()
        }
        if not labels:
            return column
        if self.codes.dtype.is_numeric():
            codes = NumberColumn(column.name, self.codes.cast(pl.Float64).to_numpy()).as_text()
        else:
            spellings, positions = np.unique(self.codes.fill_null("").to_numpy().astype(str), return_inverse=True)
            codes = TextColumn.of(column.name, positions, map(spell_level, spellings.tolist()))
        spelt = {spell_level(str(code)): spell_level(text) for code, text in labels.items() if text}
        return replace(column, labelling=Labelling(codes, spelt, self.are_levels, self.is_fixed))

    def doubts(self, column: AnyColumn) -> Iterator[Doubt]:
        if self.is_partly_labelled and isinstance(column, NumberColumn):
            yield DoubtKind.PARTLY_LABELLED.of(column.name)
        if self.are_levels and isinstance(column, TextColumn) and not self.is_fixed:
            labels = Counter(level_key(self.labels[code]) for code in self.codes.drop_nulls().unique())
            for level, rows in column.counts().items():
                if labels[level_key(level)] > 1:
                    yield DoubtKind.SHARED_LABEL.of(column.name, level, rows)


def _catalogue_labels(path: Path, about: Any, reading: Reading) -> dict[str, dict[Any, str]]:
    """By column, from the catalogue that SAS keeps beside its data. No column is read as these, as none ever was."""
    pyreadstat = importlib.import_module("pyreadstat")
    for catalogue in filter(Path.is_file, [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]):
        try:
            formats = pyreadstat.read_sas7bcat(catalogue, output_format="dict", **_encoding(reading))[1].value_labels
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            log.warning("%s cannot be read, so %s has no value labels: %s", catalogue.name, path.name, error)
            continue
        return {name: formats[format] for name, format in about.variable_to_label.items() if format in formats}
    return {}


def _encoding(reading: Reading) -> dict[str, str]:
    """pyreadstat takes iconv's name for an encoding, and a job gives Python's."""
    if not reading.encoding:
        return {}
    try:
        name = codecs.lookup(reading.encoding).name.removesuffix("-sig")
    except LookupError, ValueError:
        name = reading.encoding
    return {"encoding": _IN_ICONV.get(name) or name.replace("iso8859-", "iso-8859-").replace("euc_", "euc-")}


def _without_missing(column: pl.Series, labels: dict[Any, str], missing: MissingCodes) -> pl.Series:
    """A job may name a missing value by its code or by its label."""
    distinct = column.drop_nulls().unique()
    codes = distinct.cast(pl.String)
    names = pl.Series([labels.get(value) or code for value, code in zip(distinct, codes, strict=True)], dtype=pl.String)
    for spellings in (codes, names):
        blanked = missing.blank_respelt(missing.blank_exact(spellings), keep_case=False, are_levels=True)
        column = column.set(column.is_in(distinct.filter(blanked.is_null()).implode()).fill_null(False), None)
    return column


def _load(path: Path, format: str, reading: Reading, is_private: bool) -> tuple[pl.DataFrame, Any]:
    try:
        pyreadstat = importlib.import_module("pyreadstat")
    except ImportError:
        raise missing_extra("stats", f"{path.name} is in {format} format; export it as CSV, since reading it") from None
    with open_bytes(path) as file:
        content = file.read()
    damaged = f"{path.name} is not a readable {format} file; copy it again, set data.encoding, or export it as CSV"
    if format == "SAS transport":  # it records no count of rows, so neither fault would show
        if content.count(_TRANSPORT_MEMBER) > 1:
            raise InputError(f"{path.name} holds several data sets; export only the one to use")
        if len(content) % _TRANSPORT_RECORD:
            raise InputError(damaged, "it is cut short")
    options = _encoding(reading) if format != "SPSS portable" else {}

    def read(**more: object) -> tuple[pl.DataFrame, Any]:
        # pyreadstat's own conversion fails on one date that is out of range.
        settings = {"output_format": "polars", "disable_datetime_conversion": is_private, **options, **more}
        with warnings.catch_warnings(action="ignore"):
            frame, about = getattr(pyreadstat, _READERS[format])(io.BytesIO(content), **settings)
        return frame, about

    try:
        try:
            return read()
        except pyreadstat.ReadstatError, UnicodeError:
            if not is_private:
                raise
        # One cell that does not fit the encoding must not stop a private fit.
        named, about = read(metadataonly=True)
        is_old_stata = format == "Stata" and not _STATA_IN_UTF8.match(content)
        encoding = reading.encoding or about.file_encoding or ("cp1252" if is_old_stata else "utf-8")
        columns = zip(read(encoding="iso-8859-1")[0].get_columns(), named.columns, strict=True)
        return pl.DataFrame([_decoded(column, encoding).alias(name) for column, name in columns]), about
    except (
        pyreadstat.ReadstatError,
        pyreadstat.PyreadstatError,
        pl.exceptions.PolarsError,
        ValueError,
        TypeError,
        OverflowError,
        LookupError,
    ) as error:
        raise InputError(damaged, str(error)[:200]) from None


def _decoded(column: pl.Series, encoding: str) -> pl.Series:
    """From one character for each byte. As in ReadStat, a character that is cut short at a cell's end is left out."""
    if column.dtype != pl.String:
        return column
    decoder = codecs.getincrementaldecoder(encoding)
    cells = column.drop_nulls().unique()
    return column.replace({cell: decoder("replace").decode(cell.encode("latin-1")) for cell in cells})
