"""Codes, missing codes, dates and names: each is read as it is meant, or a warning or an error names the setting."""

import numpy as np
import pandas as pd
import pytest
from saved import PATIENTS, doubts, read, table_of, with_column

from starfed import InputError
from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.table import Wanted
from starfed_agent.readers import read_table
from starfed_core.job.data_table import Selection
from starfed_core.job.spelling import positions_by_key
from support import converged

LEVELS = Wanted(("x",), as_text=("x",))


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["0389", "389"], LEVELS),
        (["250.1", "250.10"], LEVELS),
        (["0389", "389"], None),
        (["042", "42", "V1", "V2", "E8"], None),
    ],
)
def test_codes_that_are_equal_as_numbers_are_in_doubt_until_the_job_says(tmp_path, cells, wanted):
    assert doubts(tmp_path, with_column(cells), wanted) == [("JOINED_CODES", "x")]
    assert not doubts(tmp_path, with_column(cells), wanted, codes={"x": "number"})
    assert len(set(read(tmp_path, with_column(cells), wanted, codes={"x": "text"})["x"])) == len(cells)
    assert len(set(read(tmp_path, with_column(cells), wanted, codes={"x": "number"})["x"])) == len(cells) - 1


def test_codes_stay_apart_over_sites_and_in_rules(tmp_path):
    for site, codes in (("a", ["0389", "389"]), ("b", ["0389", "42"])):
        pd.DataFrame({"dx": codes * 4, "y": np.array(codes * 4) == "0389", "z": range(8)}).astype({"y": int}).to_csv(
            tmp_path / f"{site}.csv", index=False
        )
    data = {"files": [str(tmp_path / "a.csv"), str(tmp_path / "b.csv")], "codes": {"dx": "text"}}
    model = converged({"data": data | {"formula": "y ~ dx"}, "model": {"loss": "squared"}}).model
    assert model["coefficients"] == pytest.approx({"dx[389]": 0, "dx['0389']": 1}, abs=1e-6)
    selection = Selection(label="dx", positive="0389", codes={"dx": "text"})
    use = ColumnUse(selection)
    frame = ModelFrame(read_table(tmp_path / "a.csv", selection, use.wanted), use)
    assert frame.labels(frame.usable, []).tolist() == [1, 0] * 4


@pytest.mark.parametrize(
    ("cell", "code"),
    [("-99.0", "-99"), ("-99", "-99.00"), ("-99,0", -99), ("\u221299", -99.0), ("Not  KNOWN", "not known"), ("09", 9)],
)
@pytest.mark.parametrize(("other", "value", "wanted"), [("1", 1, None), ("1", "1", LEVELS), ("left", "left", None)])
def test_a_missing_code_in_any_spelling(tmp_path, cell, code, other, value, wanted):
    assert read(tmp_path, with_column([cell, cell, other]), wanted, missing=[code])["x"][:3] == [None, None, value]


def test_what_only_resembles_a_missing_code_is_kept(tmp_path):
    assert read(tmp_path, with_column(["Na", "K", "na"]), missing=["NA"])["x"][:3] == ["Na", "K", None]
    assert read(tmp_path, with_column(["99,000", "99"]), missing=["99"])["x"][:2] == [99_000, None]
    assert read(tmp_path, with_column(["NA", "EU"]), missing=["-99"])["x"][:2] == ["NA", "EU"]
    assert read(tmp_path, with_column(["NA", "yes"]), missing=[])["x"][:2] == ["NA", "yes"]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#WERT!"])
def test_a_spreadsheets_error_is_no_level(tmp_path, cell):
    with pytest.raises(InputError, match=r"line 4, column 'x'.*data.missing"):
        read(tmp_path, with_column(["left", "right", cell]))


@pytest.mark.parametrize(("cell", "missing", "kind"), [("NA", ["-99"], "MISSING_WORD"), ("#####", None, "ERROR_VALUE")])
def test_what_may_be_a_gap_is_a_level_in_doubt(tmp_path, cell, missing, kind):
    assert read(tmp_path, content := with_column(["left", "right", cell]), missing=missing)["x"][2] == cell
    assert doubts(tmp_path, content, missing=missing) == [(kind, "x")]


@pytest.mark.parametrize(
    "form",
    [
        *("%d%b%Y", "%d%b%y:%H:%M:%S", "%B %d, %Y", "%b %d %Y %I:%M%p", "%a, %d %b %Y", "%A %d %B %Y", "%dth %B %Y"),
        *("%d. März %Y", "%d de abril de %Y", "%Y年%m月%d日", "%Y%m%d", "%Y%m%dT%H%M", "%b-%y", "%Y-%m", "%I:%M %p"),
    ],
)
def test_dates_in_any_spelling_are_noticed(tmp_path, form):
    dates = pd.date_range("2020-01-05", periods=40, freq="500h").strftime(form)
    assert table_of(tmp_path, with_column(dates)).columns["x"].dates


@pytest.mark.parametrize(
    "cells", [["May", "June"], ["Marker 1", "Marker 2"], ["2020-Q1", "2020-Q2"], ["none", "1", "2"], ["0", "1", "2+"]]
)
def test_levels_that_resemble_dates_or_numbers(tmp_path, cells):
    assert read(tmp_path, with_column(cells))["x"][: len(cells)] == cells


def test_a_dot_before_three_digits_is_in_doubt_outside_a_comma_file(tmp_path):
    alone = "age\tx\n70\t2.300\n60\t1.920\n"
    assert read(tmp_path, alone)["x"] == [2.3, 1.92] and doubts(tmp_path, alone) == [("DECIMAL_MARK", "x")]
    with pytest.raises(InputError, match=r"line 2, column 'x'.*data.decimal"):
        read(tmp_path, alone.replace("\t", ";"))
    assert read(tmp_path, alone, decimal=",")["x"] == [2300, 1920]
    assert (
        read(tmp_path, alone.replace("70", "70.5"))["x"] == read(tmp_path, alone.replace("\t", ","))["x"] == [2.3, 1.92]
    )


def test_names_of_redcap_and_r(tmp_path):
    names = ["comorb___1", "comorb____1", "a.b", "a_b"]
    assert read(tmp_path, ",".join(names) + "\n1,2,3,4\n") == {name: [at + 1] for at, name in enumerate(names)}
    wanted = Wanted(("CRP (mg/L)", "30 day", "low.dose"))
    assert read(tmp_path, "CRP..mg.L.,X30.day,low dose\n1,2,3\n", wanted) == {
        n: [at + 1] for at, n in enumerate(wanted.required)
    }
    with pytest.raises(InputError, match="no column"):
        read(tmp_path, "cd4.,cd4..1\n1,2\n", Wanted(("cd4-",)))
    assert positions_by_key([["age", "crp level"], ["crp.level", "Age"]])[1] == {"crp level": 0, "age": 1}


def test_a_fingerprint_does_not_depend_on_how_redcap_names_are_keyed(tmp_path):
    def fingerprint(name):
        PATIENTS.rename(columns={"age": name, "crp": "c___2"}).to_csv(tmp_path / "a.csv", index=False)
        use = ColumnUse(Selection(label="died"))
        return ModelFrame(read_table(tmp_path / "a.csv", use.selection, use.wanted), use).fingerprint()

    assert fingerprint("c____1") == fingerprint("c_1")
