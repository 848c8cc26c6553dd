"""Parquet and a query's result are read in pieces to the table that they give whole."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from twin_sites import EVERYTHING, SMALL, TERMS, TINY, Site, assert_close, read, trial

from postgres import cluster
from starfed import InputError
from starfed_agent.data import room, row_keys


def part(rows, **columns):
    late = np.arange(rows) >= 120
    usual = {
        "x": np.linspace(0, 1, rows).round(3),
        "^code$": np.where(late, np.array(list("abc"))[np.arange(rows) % 3], "1"),
        "bytes": [b"\xff" if each else b"a" for each in late],
        "day": [datetime.date(2020, 1, 1 + row % 28) for row in range(rows)],
        "never": pl.Series(np.where(late, 2**31 - 1, 0), dtype=pl.Int32).cast(pl.Date),
        "flag": late,
        "nested": [[1]] * rows,
    }
    return pl.DataFrame(usual | columns)


@pytest.mark.parametrize("purpose", ["show", "private"])
def test_a_parquet_folder_whose_types_show_only_in_later_rows(tmp_path, purpose):
    parts = {
        "ward=1": part(130, mixed=pl.Series([None] * 130, dtype=pl.String), single=np.full(130, 0.3, np.float32)),
        "ward=a": part(450, mixed=np.arange(450), single=np.full(450, 0.3)),
        "ward=b": part(450, mixed=np.arange(450) / 2, single=np.full(450, 0.5))[:, ::-1],
        "ward=c": part(5, mixed=np.arange(5), single=np.zeros(5)).clear(),
    }
    for name, frame in parts.items():
        (tmp_path / "rows" / name).mkdir(parents=True)
        frame.write_parquet(tmp_path / "rows" / name / "0.parquet", row_group_size=170)
    wanted = replace(EVERYTHING, purpose=purpose, excluded=("nested",) * (purpose == "private"))
    cells, faults, *_ = whole = read(tmp_path, "rows", wanted)
    assert read(tmp_path, "rows", wanted, **TINY) == whole
    assert set(cells["ward"]) == {"1", "a", "b"} and set(cells["^code$"]) == {"1", "a", "b", "c"}
    assert purpose == "private" or "line 121" in dict(faults)["never"]


def test_equal_rows_are_numbered_across_chunks():
    keys = np.random.default_rng(0).integers(60_000, size=140_000).astype(np.uint64) << np.uint64(40)
    expected = keys + pd.Series(keys).groupby(keys).cumcount().to_numpy(np.uint64)
    row_keys._tell_equal_rows_apart(keys)
    assert np.array_equal(keys, expected)


def test_a_parquet_folder_gives_the_model_of_its_csv(tmp_path):
    (frame := trial()).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "rows").mkdir()
    for number, rows in enumerate(pl.read_csv(tmp_path / "a.csv").iter_slices(len(frame) // 2)):
        rows.write_parquet(tmp_path / "rows" / f"{number}.parquet")
    models = []
    for data, keys in (("a.csv", {}), ("rows", SMALL)):
        with Site(tmp_path, data, **keys).running() as site:
            models.append(site.fit({"data": {"formula": f"visits ~ {TERMS}"}, "model": {"loss": "poisson"}}))
    assert_close(*models)


@pytest.mark.slow
def test_a_query_has_the_same_rows_in_the_same_order(tmp_path):
    frame = trial(600)[["sex", "arm", "age", "dose", "smoker", "y"]].astype({"smoker": bool})
    late = "case when dose > 400 then 0.5 else 1 end as late, case when dose > 400 then 1e20 else 7 end as id"
    queries = [f"select *, {late} from t order by dose", "select sex from t", "select * from t where false"]
    with cluster() as database:
        database.load("t", "sex text, arm text, age int, dose numeric, smoker boolean, y int", frame)
        for data in ({"url": database.url(), "query": each} for each in queries):
            assert read(tmp_path, data, **TINY) == read(tmp_path, data)
        data, models = {"url": database.url(), "query": "select * from t order by random()"}, []
        for keys in ({}, TINY):
            with Site(tmp_path, data, **keys).running() as site:
                models.append(site.fit({"data": {"formula": f"y ~ {TERMS} + smoker", "holdout": 0.2}}))
        assert_close(*models)
        with Site(tmp_path, data, **TINY).running() as site:
            assert (first := (store := site.file.stores[0]).current()) is store.current()
            database.execute("update t set dose = dose + 1 where dose = (select max(dose) from t)")
            assert store.current() is not first
        with pytest.raises(InputError, match="its query fails"):
            read(tmp_path, data | {"query": "select 1 / (300 - n) from generate_series(1, 500) n"}, **TINY)


def test_a_large_file_that_is_read_whole_is_refused_and_not_passed_over(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(room, "LEAST_KEPT", 1)
    trial(300).to_stata(tmp_path / "a.dta")
    with Site(tmp_path, "a.dta", **TINY).running() as site:
        case = site.consider({"data": {"formula": "y ~ dose"}})
    assert case.state == "refused" and "read whole" in case.reason and "export it as CSV" in caplog.text
