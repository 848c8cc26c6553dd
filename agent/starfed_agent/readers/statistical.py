"""Stata, SPSS and SAS files."""

import importlib
import io
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from starfed_agent.data.table import Table, Wanted
from starfed_agent.readers.conventions import Conventions
from starfed_agent.readers.header import Header, in_the_jobs_spelling
from starfed_agent.readers.missing import MissingCodes
from starfed_agent.readers.packing import open_bytes
from starfed_agent.readers.records import TableBuilder
from starfed_core.base.errors import InputError, missing_extra
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import tidy

log = logging.getLogger("starfed")

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_TRANSPORT_RECORD, _TRANSPORT_MEMBER = 80, b"HEADER RECORD*******MEMB"


def read_statistical(path: Path, format: str, reading: Reading, wanted: Wanted) -> Table:
    """Rows count as lines in messages. What the file itself declares to be missing is missing."""
    frame, about = _load(path, format, reading)
    conventions = Conventions.learn(reading, [], dot_by_default=True)
    header = in_the_jobs_spelling(Header(list(map(tidy, frame.columns)), 0, 0), wanted, conventions.codes)
    columns, coded = frame.get_columns(), set(map(wanted.key, conventions.codes))
    labelled, partly = [], set()
    for at, (column, name) in enumerate(zip(columns, header.names, strict=True)):
        labels = {} if wanted.key(name) in coded else about.variable_value_labels.get(column.name, {})
        if labels:
            column = _without_missing(column, labels, conventions.missing)
        named = {value: labels.get(value) for value in column.drop_nulls().unique()} if labels else {}
        if named and all(named.values()):
            column = column.replace_strict(named, default=None, return_dtype=pl.String)
            labelled.append(name)
        elif any(named.values()) and column.dtype.is_numeric():
            partly.add(at)
        if about.readstat_variable_types.get(column.name) == "float" and column.dtype.is_float():
            column = column.cast(pl.Float32).cast(pl.String).cast(pl.Float64)  # 13.1, not 13.100000381
        columns[at] = column
    wanted = replace(wanted, as_text=(*wanted.as_text, *labelled))
    table = TableBuilder(path.name, header, wanted, conventions, frame.height)
    for name in (header.names[at] for at in table.builders if at in partly):
        advice = "if those mean that the value is missing, list them in data.missing"
        log.warning("%s, column %r: only some values have labels, so all are numbers; %s", path.name, name, advice)
    table.add_columns(np.arange(1, frame.height + 1), (columns[at] for at in table.builders))
    facts = {"read by their value labels (data.codes)": ", ".join(labelled)} if labelled else {}
    return table.finish({"format": format} | facts)


def _without_missing(column: pl.Series, labels: dict[Any, str], missing: MissingCodes) -> pl.Series:
    """A job may name a missing value by its code or by its label."""
    distinct = column.drop_nulls().unique()
    codes = distinct.cast(pl.String)
    names = pl.Series([labels.get(value) or code for value, code in zip(distinct, codes, strict=True)], dtype=pl.String)
    for spellings in (codes, names):
        blanked = missing.blank_respelt(missing.blank_exact(spellings), keep_case=False, are_levels=True)
        column = column.set(column.is_in(distinct.filter(blanked.is_null()).implode()).fill_null(False), None)
    return column


def _load(path: Path, format: str, reading: Reading) -> tuple[pl.DataFrame, Any]:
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
    options = {"encoding": reading.encoding} if reading.encoding and format != "SPSS portable" else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            frame, about = getattr(pyreadstat, _READERS[format])(io.BytesIO(content), output_format="polars", **options)
    except (
        pyreadstat.ReadstatError,
        pyreadstat.PyreadstatError,
        pl.exceptions.PolarsError,
        ValueError,
        TypeError,
        OverflowError,
    ) as error:
        raise InputError(damaged, str(error)[:200]) from None
    return frame, about
