"""Files as they are saved: each gives the clean file's result, or an error that says where and how to settle it."""

import gzip
import re

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import starfed
from starfed_agent.data.table import Wanted
from starfed_agent.readers import read_table, text
from starfed_core.job.data_table import Reading
from support import cli, converged, flat, toml_text, write_sites

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "body mass": RNG.integers(5000, 9999, 90) / 100,
        "income": RNG.integers(900, 3000, 90),
        "town": RNG.choice(["Zürich", "bern", "St Gallen"], 90),
        "ward": RNG.integers(1, 4, 90),
        "cured": RNG.integers(2, size=90),
    }
)
FRAME.loc[[50, 60], "body mass"] = np.nan
FRAME.loc[55, "town"] = None
FEATURES = list(FRAME.columns[:-1])
SITE = FRAME.iloc[32:]
CLEAN = SITE.to_csv(index=False)


def fit_with(folder, content=CLEAN, **data):
    """Site b's file is replaced; a callable writes it itself."""
    files = write_sites(folder, FRAME, 2)
    if callable(content):
        content(folder / "b.csv")
    else:
        (folder / "b.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return converged({"data": {"files": files, "label": "cured", "categorical": ["ward"]} | data})


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return fit_with(tmp_path_factory.mktemp("clean"))


@pytest.fixture(params=["one block", "small blocks"])
def blocks(request, monkeypatch):
    """Small blocks send all but the first lines down the fast path."""
    if request.param == "small blocks":
        monkeypatch.setattr(text, "_FIRST_BLOCK", 400)
        monkeypatch.setattr(text, "_BLOCK", 251)


def workbook(rows, extra_sheet=None):
    def write(path):
        book = openpyxl.Workbook()
        for sheet, lines in ((book.active, extra_sheet or [["Read me"]]), (book.create_sheet("Data"), rows)):
            for line in lines:
                sheet.append([None if cell != cell else cell for cell in line])
        book.save(path)

    return write


def changed(line, column, cell, source=CLEAN, separator=","):
    rows = [row.split(separator) for row in source.splitlines()]
    rows[line - 1][column] = cell
    return "\n".join(map(separator.join, rows)) + "\n"


ROWS = [list(SITE.columns), *SITE.astype(object).values.tolist()]
GERMAN = SITE.to_csv(index=False, sep=";", decimal=",")
SAME = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal comma": GERMAN,
    "quoted decimal comma": SITE.to_csv(index=False, decimal=","),
    "thousands": SITE.assign(income=SITE.income.map("{:,}".format)).to_csv(index=False),
    "german thousands": re.sub(r";(\d)(\d{3});", r";\1.\2;", GERMAN),
    "separator hint": "sep=;\n" + GERMAN,
    "all quoted": SITE.to_csv(index=False, quoting=1),
    "spaces around cells": CLEAN.replace(",", " , "),
    "upper case": CLEAN.upper(),
    "spaces in names and levels": CLEAN.replace("body mass", " Body  Mass").replace("St G", "st\u00a0 G"),
    "column order": SITE[SITE.columns[::-1]].to_csv(index=False),
    "unnamed index": SITE.to_csv(),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": "Export of 3 May, ward B\n\n" + CLEAN,
    "padded title": "cured,,,,\n,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n", 40) + ",,,,\n,,,,\n",
    **{f"missing as {word}": SITE.to_csv(index=False, na_rep=word) for word in ("?", "NA", "NaN", "#N/A", "null")},
    "1.0 for 1": SITE.astype({"ward": float, "cured": float}).to_csv(index=False),
    "1,0 for 1": SITE.astype({"ward": float, "cured": float}).to_csv(index=False, sep=";", decimal=","),
    "parquet": lambda path: pl.read_csv(CLEAN.encode()).write_parquet(path),
    "xlsx": workbook([["Ward B"], [], *ROWS]),
    "xlsx with numbers as text": workbook([line.split(";") for line in GERMAN.splitlines()]),
}


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("form", SAME)
def test_a_saved_form_gives_the_clean_result(tmp_path, clean, blocks, form):
    result = fit_with(tmp_path, SAME[form])
    assert result.model["coefficients"] == pytest.approx(clean.model["coefficients"], rel=1e-9)
    assert (result.details["rows"], result.details["rows_dropped"]) == (87, 3)


AMBIGUOUS = {
    "stray word": (changed(40, 0, "secret"), r"line 40, column 'body mass': text in a number.*data.missing"),
    "stray word in the label": (changed(40, 4, "secret"), r"line 40, column 'cured': text in a number"),
    "one decimal comma": (changed(40, 0, '"70,5"'), r"line 40, column 'body mass'.*data.decimal"),
    "infinity": (changed(40, 0, "inf"), r"line 40, column 'body mass'"),
    "short row": (CLEAN + "70,1000\n", r"line 60: 2 cells, but the header has 5"),
    "split cell": (changed(40, 0, "70,5"), r"line 40: 6 cells"),
    "open quote": (changed(40, 2, '"secret'), r"line 40"),
    "units": (SITE.assign(income=SITE.income.map("{} CHF".format)).to_csv(index=False), r"line 2, column 'income'"),
    "percent": (SITE.assign(income=SITE.income.map("{}%".format)).to_csv(index=False), r"line 2.*unit or symbol"),
    "dates": (SITE.assign(income="2020-01-31").to_csv(index=False), r"line 2, column 'income'.*dates"),
    "words for numbers": (
        SITE.assign(income="secret").to_csv(index=False),
        r"numbers at site 'a' but text at site 'b'",
    ),
    "thousands or decimals": (
        SITE.assign(**{"body mass": 70, "income": "1.234"}).to_csv(index=False, sep=";"),
        r"line 2, column 'income'.*data.decimal",
    ),
    "codes that differ by case": (changed(9, 2, "aa", changed(8, 2, "Aa")), r"column 'town'.*data.letter_case"),
    "another code page": (CLEAN.encode("mac_roman"), r"column 'town'.*encoding"),
    "another script": (
        CLEAN.replace("Zürich", "\u041a\u0438\u0457\u0432").encode("cp1251"),
        r"line \d+.*data.encoding",
    ),
    "two encodings": (CLEAN.encode() + "70,900,Zürich,1,1\n".encode("cp1252"), r"encoding"),
    "extra column": (SITE.assign(note=1).to_csv(index=False), r"'a' has no column 'note'.*data.features"),
    "missing column": (SITE.drop(columns="income").to_csv(index=False), r"'b' has no column 'income'"),
    "no header": (SITE.to_csv(index=False, header=False), r"no column 'cured'.*data.columns"),
    "twin columns": (CLEAN.replace("income", "Town"), r"line 1: two columns are named"),
    "totals": (CLEAN + "Total,1,2,3,4\n", r"line 60.*totals"),
    "third class": (changed(40, 4, "7"), r"line 40, column 'cured'.*data.positive"),
    "another coding": (SITE.assign(cured=SITE.cured + 1).to_csv(index=False), r"3 values over all sites"),
    "empty": ("", "is empty"),
    "binary": (bytes(range(256)), "not a text"),
    "broken gzip": (gzip.compress(CLEAN.encode())[:-20], "cannot read"),
    "broken parquet": (b"PAR1 secret", "not a Parquet"),
    "broken xlsx": (b"PK\x03\x04 secret", "not a readable xlsx"),
    "two sheets": (workbook(ROWS, ROWS), "data.sheet"),
    "uncomputed formula": (workbook([*ROWS, ["=1+1", 1, "bern", 1, 1]]), r"line 60.*formula"),
}


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("form", AMBIGUOUS)
def test_a_doubtful_file_is_refused_with_its_place_and_no_cell_crosses_the_wire(tmp_path, blocks, form):
    content, says = AMBIGUOUS[form]
    with pytest.raises(starfed.InputError, match=says) as caught:
        fit_with(tmp_path, content)
    assert "'b'" in str(caught.value) and "secret" not in caught.value.in_full()


def test_the_sites_own_log_shows_the_cell(tmp_path):
    (tmp_path / "b.csv").write_text(changed(40, 0, "secret"))
    assert "the cell holds 'secret'" in cli("check", tmp_path / "b.csv").err


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (CLEAN.encode("mac_roman"), {"sites": {"b": {"encoding": "mac_roman"}}}),
        (SITE.assign(note='x,"y"\nz').to_csv(index=False), {"features": FEATURES}),
        (SITE.assign(note=1).to_csv(index=False), {"exclude": ["note"]}),
        (SITE.to_csv(index=False, header=False), {"columns": list(SITE.columns)}),
        (SITE.to_csv(index=False, na_rep="-999"), {"missing": ["-999"]}),
        ("a,b,c,ward,cured\n" + CLEAN, {"sites": {"b": {"header_line": 2}}}),
        (workbook(ROWS, ROWS[:5]), {"sheet": "Data"}),
    ],
    ids=range(7),
)
def test_a_setting_settles_it(tmp_path, clean, blocks, content, settings):
    assert flat(fit_with(tmp_path, content, **settings).model) == pytest.approx(flat(clean.model), rel=1e-9)


def test_limits_on_levels(tmp_path):
    (tmp_path / "a.csv").write_text("y,who\n" + "".join(f"{row % 2},p{row}\n" for row in range(10_001)))
    with pytest.raises(starfed.InputError, match="limit of 10,000 levels"):
        starfed.simulate({"data": {"files": [str(tmp_path / "a.csv")], "label": "y"}})


def test_libsvm_forms(tmp_path):
    (tmp_path / "a").write_bytes(b"# about\r\n+1 qid:3 3:.5 1:2e0 # note\r\n\r\n-1\r\n1 0:0 2:-1 \r\n")
    table = read_table(tmp_path / "a", Reading(), Wanted())
    assert table.matrix.toarray().tolist() == [[0, 2, 0, 0.5], [0, 0, 0, 0], [0, 0, -1, 0]]
    assert (list(table.columns["label"].values), list(table.lines)) == ([1, -1, 1], [2, 4, 5])


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("1 2:x", "entry 2"),
        ("yes 1:1", "label"),
        ("1 2:1 2:1", "twice"),
        ("1 9999999999:1", "limit"),
        ("1 1:1e999", ""),
    ],
)
def test_bad_libsvm_names_the_line(tmp_path, line, says):
    (tmp_path / "a").write_text(f"1 1:1\n{line}\n")
    with pytest.raises(starfed.InputError, match=f"a, line 2.*{says}"):
        read_table(tmp_path / "a", Reading(), Wanted())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_saved_on_windows(tmp_path, clean, encoding):
    (tmp_path / "Büro").mkdir()
    write_sites(tmp_path / "Büro", FRAME, 2)
    job = {"data": {"files": ["Büro\\a.csv", "Büro\\b.csv"], "label": "cured", "categorical": ["ward"]}}
    (tmp_path / "job.toml").write_bytes(toml_text(job).replace("\n", "\r\n").encode(encoding))
    assert converged(tmp_path / "job.toml").model == clean.model
