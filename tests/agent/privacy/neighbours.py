"""The same rows in every kind of file, and the integer sums that a private fit takes from them."""

import csv
import datetime
import gzip
import importlib
import io
import lzma
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import polars as pl

from sas_files import write_sas
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers.parquet import read_frame
from starfed_agent.sources.rows import RowSource
from starfed_agent.sources.store import Snapshot
from starfed_agent.sources.table import file_loader
from starfed_core.design.private_plan import private_plan
from starfed_core.protocol.documents import Setup

NAMES = ["Y", "X", "G", "SEEN", "NOTE"]
LABELS = {1: "low", 2: "high", 3: "97", 8: "refused"}
STRAY = "QQQ"
"""In a cell, this becomes bytes that are not UTF-8."""


def _with_stray_bytes(content):
    return content.replace(STRAY.encode(), b"Q\x81\xff")


def delimited(rows, path, separator=",", pack=bytes, names=NAMES, **options):
    csv.writer(text := io.StringIO(), delimiter=separator, **options).writerows([names, *rows] if names else rows)
    path.write_bytes(pack(_with_stray_bytes(text.getvalue().encode())))
    return path


def by_r(rows, path, **options):
    return delimited([[str(at), *row] for at, row in enumerate(rows, 1)], path, **options)


def _zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", content)
    return packed.getvalue()


def workbook(rows, path):
    book = openpyxl.Workbook()
    for row in [NAMES, *rows]:
        book.active.append(row)
    book.save(path)
    return path


def _typed(rows):
    """With the narrowest types that hold these rows, as a database or a careless writer gives them."""
    y, x, g, seen, note = ([row[at] for row in rows] for at in range(5))

    def numbers(cells):
        is_whole = all(cell is None or (abs(cell) < 1e9 and cell % 1 == 0) for cell in cells)
        return pl.Series(cells, dtype=pl.Float64).cast(pl.Int64 if is_whole else pl.Float64)

    days = pl.Series(seen, dtype=pl.Float64).clip(-(2**31) + 1, 2**31 - 1).cast(pl.Int32).cast(pl.Date)
    notes = pl.Series([_with_stray_bytes(cell.encode()) for cell in note], dtype=pl.Binary)
    return pl.DataFrame(dict(zip(NAMES, [numbers(y), numbers(x), numbers(g), days, notes], strict=True)))


def parquet(rows, path):
    _typed(rows).write_parquet(path)
    return path


def parquet_folder(rows, path):
    for at in range(0, len(rows) or 1, 3):
        _typed(rows[at : at + 3]).write_parquet(path / f"{at:03}.parquet", mkdir=True)
    return path


def query(rows, path):
    return partial(read_frame, "the query", _typed(rows), format="PostgreSQL")


def _counted(rows, first_day, in_a_day=1):
    frame = pd.DataFrame(rows, columns=NAMES).astype(dict.fromkeys(NAMES[:4], float))
    return frame.assign(SEEN=(frame.SEEN + (datetime.date(1970, 1, 1) - first_day).days) * in_a_day)


def statistical(rows, path, kind):
    is_spss = kind in ("sav", "por")
    frame = (
        _counted(rows, datetime.date(1582, 10, 14), 86_400) if is_spss else _counted(rows, datetime.date(1960, 1, 1))
    )
    options = {"variable_format": {"SEEN": {"dta": "%td", "xport": "DATE9."}.get(kind, "DATE11")}}
    if kind in ("sav", "dta"):
        options["variable_value_labels"] = {"G": LABELS, "X": {97: "unknown"}}
    if kind == "por":
        frame["NOTE"] = frame.NOTE.str.replace("[ü\n]", "u", regex=True)
    getattr(importlib.import_module("pyreadstat"), f"write_{kind}")(frame, path, **options)
    path.write_bytes(_with_stray_bytes(path.read_bytes()))
    return path


def sas(rows, path):
    frame = _counted(rows, datetime.date(1960, 1, 1)).assign(NOTE=0)
    return write_sas(frame, path, {"SEEN": "DATE9", "G": "GRADE"}, {"GRADE": LABELS})


def regression(written, data, policy=None):
    job = LocalJob.load({"data": data, "model": {"loss": "squared"}, "privacy": {"epsilon": 1.0}}).job
    plan = private_plan(job.data, job.model)
    setup = Setup(selection=job.data.selection(), model=job.model, privacy=job.privacy, plan=plan)
    load = written if callable(written) else file_loader(written)
    return RowSource("a", Snapshot(load, policy).load if policy else load, policy or Policy()).prepare(setup, plan)


def releases(rows, x=None):
    x = np.linspace(-0.4, 0.7, rows.size) if x is None else x
    return [rows.moments(x), rows.gradient(x, 0.5), rows.matrix(x), rows.lengths(x)]


def count(rows):
    moments = rows.moments(np.zeros(rows.size))
    return round(moments.values[0] * moments.unit)


TEXT = {
    **{
        name: partial(delimited, separator=mark)
        for name, mark in zip(["csv", "ssv", "tsv", "psv"], ",;\t|", strict=True)
    },
    "spaces": partial(delimited, separator=" ", quoting=csv.QUOTE_ALL),
    "R": partial(by_r, quoting=csv.QUOTE_NONNUMERIC),
    "R, unquoted": by_r,
    "gzip": partial(delimited, pack=gzip.compress),
    "xz": partial(delimited, pack=partial(lzma.compress, preset=0)),
    "zip": partial(delimited, pack=_zipped),
}
TYPED = {"Parquet": parquet, "Parquet folder": parquet_folder, "query": query}
STATISTICAL = {**{kind: partial(statistical, kind=kind) for kind in ("dta", "sav", "por", "xport")}, "sas7bdat": sas}
