"""The forms that a site's file comes in. Each writer takes a table and a path with no suffix, and returns the path."""

import csv
import gzip
import importlib

import pandas as pd
import polars as pl


def _text(change=lambda text: text, encoding="utf-8", suffix=".csv", **options):
    def write(frame, path):
        content = change(frame.to_csv(**{"index": False} | options)).encode(encoding)
        path.with_suffix(suffix).write_bytes(gzip.compress(content) if suffix.endswith(".gz") else content)
        return path.with_suffix(suffix)

    return write


def _numbered_with_trailing_separators(frame, path):
    header, rows = frame.set_axis(range(1, len(frame) + 1)).to_csv(index_label="seq").split("\n", 1)
    path.with_suffix(".csv").write_text(f"{header}\n" + rows.replace("\n", ",\n"), encoding="utf-8")
    return path.with_suffix(".csv")


def _uniform(frame):
    """A typed file cannot hold words and numbers in one column."""
    return frame.apply(lambda column: column.map(str, na_action="ignore") if column.dtype == object else column)


def workbook(frame, path):
    frame.to_excel(path.with_suffix(".xlsx"), index=False)
    return path.with_suffix(".xlsx")


def parquet(frame, path, **types):
    cells = {name: [None if pd.isna(each) else each for each in column] for name, column in _uniform(frame).items()}
    pl.DataFrame(cells, strict=False).cast(types).write_parquet(path.with_suffix(".parquet"))
    return path.with_suffix(".parquet")


def statistical(suffix):
    def write(frame, path, **options):
        writer = getattr(importlib.import_module("pyreadstat"), f"write_{suffix}")
        writer(_uniform(frame), path.with_suffix(f".{suffix}"), **options)
        return path.with_suffix(f".{suffix}")

    return write


OF_FIRST_RELEASE = {
    "csv": _text(),
    "tsv": _text(sep="\t"),
    "bars": _text(sep="|"),
    "spaces": _text(sep=" ", na_rep="NA"),
    "decimal commas": _text(sep=";", decimal=","),
    "semicolons": _text(sep=";"),
    "gzip": _text(suffix=".csv.gz"),
    "utf-16": _text(encoding="utf-16", sep="\t"),
    "windows": _text(encoding="cp1252", lineterminator="\r\n"),
    "byte order mark": _text(encoding="utf-8-sig"),
    "all quoted": _text(quoting=csv.QUOTE_ALL),
    "text quoted": _text(quoting=csv.QUOTE_NONNUMERIC),
    "index column": _text(index=True),
    "title": _text(lambda text: "Export of the registry\n\n" + text),
    "blank lines": _text(lambda text: text.replace("\n", "\n\n", 3) + "\n\n"),
    "trailing separators": _text(lambda text: text.replace("\n", ",\n")),
    "padded": _text(lambda text: text.replace(",", ", ")),
    "xlsx": workbook,
    "parquet": parquet,
}
OF_SECOND_RELEASE = {"stata": statistical("dta"), "spss": statistical("sav")}
SPECIAL = {"numbered": _numbered_with_trailing_separators}
