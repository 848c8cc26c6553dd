"""Dates are days, in any spelling and from any kind of file."""

import datetime
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest

import starfed
from corpus import forms
from sas_files import write_sas
from starfed_agent.data.dates import day_of, read_dates
from support import cli, converged
from trial import CSV, TRIAL, assert_fits_as, cox, glm, job_over, warnings_of

FRAME = TRIAL.drop(columns="days")
LATE = TRIAL[TRIAL.entry >= "2019-06-01"]
SINCE_1960 = {
    name: lambda part, name=name: (part[name] - pd.Timestamp("1960-01-01")).dt.days for name in ("entry", "exit")
}


def spelt(form, write=CSV, change=lambda text: text):
    return lambda part, path: write(
        part.assign(**{n: part[n].dt.strftime(form).map(change) for n in ("entry", "exit")}), path
    )


def counted(write, display, days=1, origin="1960-01-01", **options):
    def save(part, path):
        counts = {name: days * (part[name] - pd.Timestamp(origin)).dt.days.astype(float) for name in ("entry", "exit")}
        formats = dict.fromkeys(counts, display)
        if write is write_sas:
            return write(part.assign(**counts).drop(columns="arm"), path, formats)
        return write(part.assign(**counts), path, variable_format=formats)

    return save


def in_german(text):
    return (
        text.replace("March", "März")
        .replace("October", "Oktober")
        .replace("December", "Dezember")
        .replace("May", "Mai")
    )


WRITERS = {
    **{
        form: spelt(form) for form in ("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%Y%m%d")
    },
    **{
        form: spelt(form)
        for form in ("%d%b%Y", "%d-%b-%Y", "%B %d, %Y", "%a, %d %b %Y", "%dth of %B %Y", "%Y年%m月%d日")
    },
    **{form: spelt(form) for form in ("%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM", "%d%b%Y:00:00:00", "%d. %m. %Y")},
    "German": spelt("%d. %B %Y", change=in_german),
    "no zeros": spelt("%m/%d/%Y", change=lambda text: text.lstrip("0").replace("/0", "/")),
    "semicolons": spelt("%d.%m.%Y", forms.OF_FIRST_RELEASE["decimal commas"]),
    "Excel": forms.workbook,
    "Parquet": forms.parquet,
    "Parquet dates": partial(forms.parquet, entry=pl.Date, exit=pl.Date),
    "Stata": forms.statistical("dta"),
    "SPSS": forms.statistical("sav"),
    **{each: counted(forms.statistical("dta"), each) for each in ("%td", "%tdDD/NN/CCYY", "%dM_d,_CY")},
    "%tc": counted(forms.statistical("dta"), "%tcDDmonCCYY_HH:MM", 86_400_000),
    **{each: counted(forms.statistical("sav"), each, 86_400, "1582-10-14") for each in ("EDATE10", "MOYR8", "QYR8")},
    **{each: counted(write_sas, each) for each in ("DATE9", "MONYY7", "DDMMYYP10")},
    "SAS seconds": counted(write_sas, "DATEAMPM22", 86_400),
    "SAS transport": counted(forms.statistical("xport"), "MONYY7."),
}


@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_same_fit_beside_iso_text(tmp_path, form):
    job = job_over(
        tmp_path,
        "Surv(exit - entry, died) ~ age + x",
        FRAME,
        south=WRITERS[form],
        data={"where": "entry >= '2019-06-01'"},
    )
    assert not warnings_of(assert_fits_as(job, cox("age + x", LATE)))


@pytest.mark.parametrize(
    "time",
    [
        "as.numeric(exit - entry) / 365.25",
        "difftime(exit, entry, units = 'weeks')",
        "as.Date(exit) - as.Date(entry)",
        "ifelse(died == 1, exit, pmin(exit, '2030-01-01')) - entry",
    ],
)
def test_other_ways_to_write_the_follow_up(tmp_path, time):
    job = job_over(tmp_path, f"Surv({time}, died) ~ age", FRAME, south=WRITERS["%d/%m/%Y"], west=WRITERS["%Y%m%d"])
    assert_fits_as(job, cox("age"))


def test_dates_as_start_and_stop(tmp_path):
    start = (TRIAL.entry - pd.Timestamp("2018-01-01")).dt.days
    job = job_over(tmp_path, "Surv(entry, exit, died) ~ age", FRAME, south=WRITERS["%d%b%Y"], west=WRITERS["%Y%m%d"])
    assert_fits_as(job, cox("age", TRIAL.assign(days=start + TRIAL.days), entry=start.to_numpy() + 0.5))
    with pytest.raises(starfed.InputError, match=r"dates, and not times; write Surv\(exit - entry"):
        starfed.simulate(job_over(tmp_path, "Surv(exit, died) ~ age", FRAME))


@pytest.mark.parametrize(
    ("term", "form"), [("entry", "%d/%m/%Y"), ("entry", "%tdDD/NN/CCYY"), ("as.numeric(entry)", "%d%b%Y")]
)
def test_a_date_as_a_term_is_days_and_predicts_so(tmp_path, term, form):
    expected = glm("died ~ day", TRIAL.assign(day=(TRIAL.entry - pd.Timestamp("1970-01-01")).dt.days))
    converged(job := job_over(tmp_path, f"died ~ {term}", FRAME, south=WRITERS[form]), tmp_path / "out")
    assert assert_fits_as(job, expected).model["format"] == 3
    lines = cli("predict", tmp_path / "out", WRITERS["%B %d, %Y"](FRAME, tmp_path / "new")).out.split()[1:]
    assert [float(line.split(",")[1]) for line in lines] == pytest.approx(expected.predict(), abs=1e-6)


def test_among_the_default_features_a_date_is_taken_for_an_oversight(tmp_path):
    with pytest.raises(starfed.InputError, match=r"line 2, column 'entry': these look like dates.*data.exclude"):
        starfed.simulate(job_over(tmp_path, "died ~ .", FRAME))


@pytest.mark.parametrize("form", ["%d/%m/%Y", "Excel", "%d%b%Y", "%Y%m%d"])
def test_a_quoted_date_is_found_in_any_spelling(tmp_path, form):
    days = TRIAL.entry[[0, 130, 250]].dt.strftime("%Y-%m-%d").tolist()
    where = f"entry != '{days[0]}' & !(entry %in% c('{days[1]}', '{days[2]}')) & entry <= '1 Oct 2020'"
    kept = TRIAL[~TRIAL.entry.isin(pd.to_datetime(days)) & (TRIAL.entry <= "2020-10-01")]
    assert converged(job_over(tmp_path, "died ~ age", FRAME, WRITERS[form], data={"where": where})).details[
        "rows"
    ] == len(kept)


EARLY_IN_THE_MONTH = TRIAL.assign(entry=TRIAL.entry.map(lambda day: day.replace(day=1 + day.day % 12)))


@pytest.mark.parametrize(
    ("form", "says"),
    [("%d/%m/%Y", "whether the day or the month comes first"), ("%m/%d/%y", "two digits"), ("%d-%b-%y", "two digits")],
)
def test_what_the_cells_cannot_settle_date_format_does(tmp_path, form, says):
    job = job_over(
        tmp_path, "died ~ age", EARLY_IN_THE_MONTH, south=spelt(form), data={"where": "entry >= '2019-06-01'"}
    )
    with pytest.raises(starfed.InputError, match=f"site 'south'.*column 'entry'.*{says}.*data.date_format"):
        starfed.simulate(job)
    expected = glm("died ~ age", EARLY_IN_THE_MONTH[EARLY_IN_THE_MONTH.entry >= "2019-06-01"])
    for setting in ({"date_format": form}, {"sites": {"south": {"date_format": form}}}):
        assert_fits_as({"data": job["data"] | setting}, expected)


def test_another_column_of_the_file_settles_the_order(tmp_path):
    frame = EARLY_IN_THE_MONTH.assign(exit=EARLY_IN_THE_MONTH.entry + pd.to_timedelta(TRIAL.days, "D"))
    assert_fits_as(job_over(tmp_path, "Surv(exit - entry, died) ~ age", frame, spelt("%m/%d/%Y")), cox("age"))


@pytest.mark.parametrize(
    ("cell", "says"),
    [
        ("31/02/2019", "no valid date"),
        ("unknown", "data.missing"),
        ("02/28/2019", "some dates have the day first and others the month"),
    ],
)
def test_a_cell_that_is_no_date_is_pointed_at(tmp_path, cell, says):
    def write(part, path):
        return CSV(part.assign(entry=part.entry.dt.strftime("%d/%m/%Y").mask(part.index == 125, cell)), path)

    with pytest.raises(starfed.InputError, match=f"south.csv, line [0-9]+, column 'entry'.*{says}"):
        starfed.simulate(job_over(tmp_path, "Surv(exit - entry, died) ~ age", FRAME, south=write))


@pytest.mark.parametrize(
    ("where", "at_south", "says"),
    [
        ("entry >= '01/06/2019'", {}, "write the year first"),
        (
            "entry >= '2019-06-01'",
            {"entry": lambda part: (part.entry - pd.Timestamp("1899-12-30")).dt.days},
            "numbers where dates are needed",
        ),
    ],
)
def test_a_comparison_that_could_go_wrong_silently_stops(tmp_path, where, at_south, says):
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate(job_over(tmp_path, "died ~ age", FRAME, south=at_south, data={"where": where}))


def swapped_by_a_spreadsheet(part):
    return part.entry.dt.strftime("%Y-%d-%m").where(part.entry.dt.day <= 12, part.entry.dt.strftime("%d/%m/%Y"))


@pytest.mark.parametrize(
    ("at_south", "where", "says"),
    [
        (
            {"entry": lambda part: part.entry.mask(part.index == 125, pd.Timestamp("1900-01-01"))},
            "x < 9",
            "stands for missing",
        ),
        ({"entry": swapped_by_a_spreadsheet}, "x < 9", "exchanged their days and months"),
        ({}, "entry > 2019-06-01", "compared with a number"),
    ],
)
def test_doubts_about_dates(tmp_path, at_south, where, says):
    job = job_over(tmp_path, "Surv(exit - entry, died) ~ age", FRAME, south=at_south, data={"where": where})
    assert any(says in each and "column 'entry'" in each for each in warnings_of(converged(job)))


def test_stata_counts_of_weeks_months_and_quarters(tmp_path):
    counts = pd.DataFrame(
        {
            "w": [0.0, 52 * 60 + 2],
            "m": [-1.0, 12 * 60 + 2],
            "q": [0.0, 4 * 60 + 2],
            "h": [0.0, 121],
            "year": [1960.0, 2020],
        }
    )
    path = forms.statistical("dta")(counts, tmp_path / "a", variable_format={name: f"%t{name[0]}" for name in counts})
    shown = cli("check", path).out
    for name, last in {"w": "2020-01-15", "m": "2020-03-01", "q": "2020-07-01", "h": "2020-07-01"}.items():
        assert f"{name}: dates from {'1959-12-01' if name == 'm' else '1960-01-01'} to {last}" in shown
    assert "year: numbers from 1960 to 2020" in shown


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S", "%d %b %Y %I:%M:%S %p", "%Y%m%d%H%M%S", "%A, %B %d, %Y %H:%M:%S +0100"]
)
def test_each_moment_is_read_as_datetime_wrote_it(form):
    seconds = np.random.default_rng(0).integers(-2 * 10**9, 3 * 10**9, 300)
    cells = tuple(
        (datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=int(each))).strftime(form) for each in seconds
    )
    assert read_dates(cells).days == pytest.approx(seconds / 86_400, abs=1e-9)
    assert list(map(day_of, cells)) == pytest.approx(seconds / 86_400, abs=1e-9)


def test_in_a_private_fit_no_cell_settles_anothers_order():
    assert np.isnan([day_of("31/01/2020"), day_of("01/02/2020")]).all()
    assert day_of("01/02/2020", "%d/%m/%Y") == day_of("2020-02-01") == 18_293
