"""Archives, pipes, the files of statistics packages, and input that could cost more than its size."""

import bz2
import importlib.util
import io
import lzma
import os
import re
import sys
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import polars as pl
import pytest
from saved import CSV, PATIENTS, VALUES, read

from starfed import InputError
from starfed_agent.offline.local_job import LocalJob
from starfed_core.job.data_table import agent_name
from support import cli, converged

needs_stats = pytest.mark.skipif(not importlib.util.find_spec("pyreadstat"), reason="the stats extra is not installed")


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.mark.parametrize(
    "pack", [bz2.compress, lzma.compress, lambda data: zipped({"a/": "", "a/b.csv": data, "__MACOSX/a/._b.csv": "x"})]
)
def test_a_packed_file(tmp_path, pack):
    assert read(tmp_path, pack(CSV.encode("cp1252"))) == VALUES
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, pack(CSV.encode())[:-30])


def test_a_zip_archive_packed_by_zstandard(tmp_path):
    pytest.importorskip("compression.zstd")
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_ZSTANDARD) as archive:
        archive.writestr("b.csv", CSV)
    assert read(tmp_path, content.getvalue()) == VALUES
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, content.getvalue().replace(b"\x28\xb5\x2f\xfd", b"junk"))


def test_agents_are_named_without_the_packing():
    paths = ["b.csv.bz2", "b.tsv.xz", "b.CSV.ZIP", "b.zip", "b.csv.gz", "b.2024.zip", "b.v2.csv"]
    assert list(map(agent_name, paths)) == ["b", "b", "b", "b", "b", "b.2024", "b.v2"]


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (zipped({"secret.csv": CSV, "b.csv": CSV}), "zip archive of 2 files"),
        (PATIENTS.to_html(), "HTML"),
        (b"7z\xbc\xaf", "unpack"),
    ],
    ids=range(3),
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, says):
    with pytest.raises(InputError, match=says) as caught:
        read(tmp_path, content)
    assert "secret" not in str(caught.value)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_refused_without_waiting_for_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for reader in (read, LocalJob.load):
        with pytest.raises(InputError, match="a pipe"):
            reader(tmp_path / "pipe")


def test_a_folder_of_parquet_files(tmp_path):
    pl.read_csv(CSV.encode()).write_parquet(tmp_path / "whole")
    for (sex,), part in pl.read_parquet(tmp_path / "whole").group_by("sex"):
        part.drop("sex").write_parquet(tmp_path / "b" / f"sex={sex}" / "0.parquet", mkdir=True)
    (tmp_path / "b" / "_SUCCESS").touch()
    assert read(tmp_path / "b") == PATIENTS.sort_values("sex", kind="stable").to_dict("list")


@needs_stats
@pytest.mark.parametrize("writer", ["write_dta", "write_sav", "write_xport", "write_por"])
def test_the_file_of_a_statistics_package(tmp_path, writer):
    getattr(importlib.import_module("pyreadstat"), writer)(PATIENTS, tmp_path / "b")
    found = {name.lower(): values for name, values in read(tmp_path / "b").items()}
    assert found == VALUES | {"crp": pytest.approx(VALUES["crp"], rel=1e-12)}
    with pytest.raises(InputError, match="not a readable"):
        read(tmp_path, (tmp_path / "b").read_bytes()[:-203])


@needs_stats
def test_value_labels_and_declared_missing_values(tmp_path):
    frame = pd.DataFrame({"sex": [1, 2, 9, 8], "age": [50, 999, 60, 70]})
    labels = {"sex": {1: "male", 2: "female", 8: "refused"}, "age": {999: "Unknown"}}
    write = importlib.import_module("pyreadstat").write_sav
    write(frame, tmp_path / "b", variable_value_labels=labels, missing_ranges={"sex": [9]})
    assert read(tmp_path / "b", missing=[8, "unknown"]) == {
        "sex": ["male", "female", None, None],
        "age": [50, None, 60, 70],
    }
    assert read(tmp_path / "b", codes={"sex": "number"})["sex"] == [1, 2, None, 8]


@needs_stats
def test_an_old_stata_file_with_single_precision_and_dates(tmp_path):
    PATIENTS.astype({"crp": "float32"}).to_stata(tmp_path / "b", write_index=False, version=114)
    assert read(tmp_path / "b") == VALUES
    PATIENTS.assign(x=pd.Timestamp("2020-01-05")).to_stata(tmp_path / "b", convert_dates={"x": "td"})
    assert set(read(tmp_path / "b")["x"]) == {"2020-01-05"}


def test_without_the_extra_the_format_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    PATIENTS.to_stata(tmp_path / "b")
    with pytest.raises(InputError, match=r"Stata.*CSV.*\[stats\]"):
        read(tmp_path / "b")


def workbook():
    book = openpyxl.Workbook()
    for row in [list(PATIENTS), *PATIENTS.to_numpy().tolist()]:
        book.active.append(row)
    return book


def test_far_off_formatting_costs_nothing(tmp_path):
    book = workbook()
    for place in ("A1048576", "XFD1048576", *(f"XFD{row}" for row in range(1, 42))):
        book.active[place].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "b.xlsx")
    assert read(tmp_path / "b.xlsx") == VALUES
    tracemalloc.start()
    read(tmp_path / "b.xlsx")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e6


def test_a_formula_with_a_placeholder_for_its_result_is_refused(tmp_path):
    book = workbook()
    book.active["B3"] = "=1+1"
    book.save(tmp_path / "b.xlsx")
    with zipfile.ZipFile(tmp_path / "b.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}

    def storing(result):
        return zipped(
            {name: re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>%d</v>" % result, part) for name, part in parts.items()}
        )

    assert read(tmp_path, storing(2))["crp"][1] == 2
    with pytest.raises(InputError, match=r"line 3, column 'crp': a formula"):
        read(tmp_path, storing(0))


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: "[method]\nseed = " + "9" * 5000, "line 2: a number"),
        (lambda: "[method]\nseed = 0x" + "f" * 300, "method.seed: the number is too large"),
        (lambda: '"a".' * 30_000 + "a = 1", "line 1: a key has more than"),
        (lambda: "[" + "a . " * 30_000 + "a]", "line 1: a key has more than"),
        (lambda: "a = " + "[" * 30_000, "nested too deeply"),
        (lambda: "#" * 2**24 + "\n", "larger than the limit"),
        (lambda: f"[path]\nl1 = {list(range(200))}\nl2 = {list(range(200))}", "10,000 models"),
        (lambda: f"'{'a.' * 50_000}' = 1", "unknown key"),
    ],
    ids=range(8),
)
def test_absurd_job_text_is_refused_briefly(tmp_path, make, says):
    (tmp_path / "job.toml").write_text(make())
    with pytest.raises(InputError, match=says) as caught:
        LocalJob.load(tmp_path / "job.toml")
    assert len(str(caught.value)) < 2100


@pytest.mark.parametrize(
    "data",
    [
        {"where": "dose <= 0.3"},
        {"where": "dose %in% c(0.1, 0.3)"},
        {"where": "cut(dose, c(0, 0.3, 1)) == '(0,0.3]'"},
        {"recode": {"dose": {"0.7": ""}}},
    ],
    ids=str,
)
def test_single_precision_compares_as_it_was_written(tmp_path, data):
    frame = pl.from_dict(VALUES).with_columns(dose=pl.Series([0.1, 0.3, 0.7, 0.3] * 10, dtype=pl.Float32))
    frame.write_parquet(tmp_path / "a.parquet")
    job = {
        "data": {"files": [str(tmp_path / "a.parquet")], "formula": "crp ~ dose"} | data,
        "model": {"loss": "squared"},
    }
    assert converged(job).details["rows"] == 30


def test_parts_of_a_parquet_folder_keep_their_dates_and_fractions(tmp_path):
    seen = pl.Series("seen", ["2020-01-05"]).str.to_date()
    pl.DataFrame([seen, pl.Series("dose", [0.3], pl.Float32)]).write_parquet(tmp_path / "b" / "0.parquet", mkdir=True)
    pl.DataFrame({"seen": pl.Series([None], dtype=pl.Int32), "dose": [0.3]}).write_parquet(tmp_path / "b" / "1.parquet")
    assert read(tmp_path / "b") == {"seen": ["2020-01-05", None], "dose": [0.3, 0.3]}


def test_a_duration_is_days_and_a_list_is_one_unusable_column(tmp_path):
    stay = pl.Series("stay", [36, 48]) * pd.Timedelta(hours=1).to_pytimedelta()
    pl.DataFrame([stay, pl.Series("codes", [[1, 2], [3]]), pl.Series("age", [50, 60])]).write_parquet(tmp_path / "b")
    shown = cli("check", tmp_path / "b")
    assert shown.code == 0 and "stay: numbers from 1.5 to 2" in shown.out and "codes: unusable" in shown.out
    with pytest.raises(InputError, match="column 'codes': it holds lists"):
        read(tmp_path / "b")


def test_a_date_beyond_the_calendar_is_named(tmp_path):
    pl.DataFrame({"seen": pl.Series([0, 2**31 - 1]).cast(pl.Date)}).write_parquet(tmp_path / "b")
    with pytest.raises(InputError, match="line 2, column 'seen': a date beyond"):
        read(tmp_path / "b")


@needs_stats
@pytest.mark.parametrize("encoding", ["latin-1", "mac_roman", "cp1250", "iso8859_15", "utf_8"])
def test_a_statistics_package_takes_pythons_names_for_encodings(tmp_path, encoding):
    cell = "Zürich".encode(encoding)
    pd.DataFrame({"town": ["x" * len(cell)]}).to_stata(tmp_path / "b", write_index=False, version=114)
    (tmp_path / "b").write_bytes((tmp_path / "b").read_bytes().replace(b"x" * len(cell), cell))
    assert read(tmp_path / "b", encoding=encoding) == {"town": ["Zürich"]}
