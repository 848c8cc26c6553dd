"""Ids, times and decimal commas that are too many for a site's memory give what they give without a limit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from twin_sites import EVERYTHING, TINY, Site, assert_close, read, trial

from starfed_agent.data import levels, room
from starfed_agent.data.text_ranks import ranked
from starfed_agent.data.texts import Texts
from starfed_agent.readers import pieces, text
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import level_key, spell_code, spell_level

ROWS = 600


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(room, "_BYTES_FOR_A_TEXT", room.LEAST_KEPT // 100)
    monkeypatch.setattr(levels, "_FEW", 30)
    monkeypatch.setattr(text, "_FIRST_BLOCK", 2**11)


def export():
    rng, frame = np.random.default_rng(2), trial(ROWS)[["age", "dose", "sex", "grade", "y"]]
    return frame.assign(
        dose=frame.dose + rng.random(ROWS).round(6),
        patient=[f"P{each}" for each in rng.integers(300, size=ROWS)],
        admitted=pd.to_datetime(rng.integers(14 * 10**8, 17 * 10**8, ROWS), unit="s"),
    )


def save(folder, frame):
    frame.to_csv(folder / "a.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S")


def test_texts_are_ranked_as_python_sorts_them(monkeypatch):
    monkeypatch.setattr(room, "limits", [1])
    rng, letters = np.random.default_rng(0), ["a", "B", "é", "\0", "😀", "\uffff", "\1", "\3"]
    cells = ["".join(letters[at] for at in rng.integers(8, size=rng.integers(5))) for _ in range(900)]
    cells += ["same"] * 300 + [None] * 300 + ["long" * 1000]
    ranks, distinct = ranked(texts := Texts.of([pl.Series(cells)]))
    assert len(texts.spans) > 4 and list(distinct) == sorted(set(cells) - {None})
    assert [distinct[each] if each >= 0 else None for each in ranks] == cells


@pytest.mark.parametrize("spell", [spell_level, spell_code, level_key, str.casefold])
def test_the_short_way_for_plain_words_changes_no_spelling(spell):
    cells = [
        "Ab c",
        "a  b",
        " a",
        "a\n",
        "007",
        "7",
        "0",
        "-0",
        "+7",
        "1E3",
        ".5",
        "5.",
        "9" * 20,
        "1-2",
        "ß",
        "e\u0301",
    ]
    assert levels.respelt(pl.Series(cells), spell).to_list() == list(map(spell, cells))


@pytest.mark.parametrize(
    ("purpose", "missing"),
    [("show", None), ("show", ["unknown"]), pytest.param("private", None, marks=pytest.mark.slow)],
)
def test_cells_faults_doubts_and_row_keys_are_the_same(tmp_path, monkeypatch, purpose, missing):
    frame, is_late = export(), np.arange(ROWS) == 550
    save(
        tmp_path,
        frame.assign(
            stray=frame.dose.astype(str).str.replace(".", ",").mask(is_late, "<0,1"),
            failed=frame.patient.mask(is_late, "#REF!"),
            padded=pd.Series([f"{each:05}" for each in range(ROWS)]).mask(is_late, "17"),
            gaps=frame.patient.mask(is_late, "Unknown").mask(frame.index == 580, "n/a"),
        ),
    )
    asked = tmp_path, "a.csv", replace(EVERYTHING, purpose=purpose), Reading(missing=missing)
    cells, faults, doubts, *_ = whole = read(*asked)
    monkeypatch.setattr(pieces, "_LONGEST_LIST", 20)
    assert read(*asked, **TINY) == whole and cells["patient"] == frame.patient.tolist()
    if purpose == "show":
        assert [(name, "line 552" in cause) for name, cause in faults] == [("stray", True), ("failed", True)]
        assert [each.column for each in doubts] == ["padded", *["gaps"] * bool(missing)]
        assert cells["dose"] == repr(frame.dose.tolist()) and (cells["gaps"][550] is None) == bool(missing)


def twin_fits(folder, tables):
    found = []
    for keys in ({}, TINY):
        with Site(folder, "a.csv", **keys).running() as site:
            found.append((site.fit(tables), site.caseload.standing[site.offer.id].review))
    assert_close(found[1][0], found[0][0])
    assert found[0][1] == found[1][1]  # with the version of the data
    return found[1][0]


def test_errors_by_patient_among_those_admitted_since_a_day(tmp_path):
    save(tmp_path, frame := export())
    where = "admitted >= '2016-01-01' & patient != 'nobody'"
    model = twin_fits(tmp_path, {"data": {"formula": "y ~ dose + age", "cluster": "patient", "where": where}})
    rows = frame[frame.admitted >= "2016-01-01"].dropna()
    by_patient = {"groups": pd.factorize(rows.patient)[0], "use_correction": False}
    pooled = smf.logit("y ~ dose + age", rows).fit(disp=0, tol=1e-12, cov_type="cluster", cov_kwds=by_patient)
    found, expected = sorted(model["inference"]["robust_standard_errors"].values()), np.sort(pooled.bse)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("ids", ["numbers", "by case"])
def test_other_ids_as_clusters_of_an_ordinal_model_with_folds(tmp_path, ids):
    numbers = (frame := export()).patient.str[1:].astype(int)
    save(tmp_path, frame.assign(patient=numbers if ids == "numbers" else [f"{'xX'[n % 2]}{n // 2}" for n in numbers]))
    data = {"formula": "grade ~ dose + sex", "cluster": "patient"}
    assert (
        twin_fits(tmp_path, {"data": data, "model": {"loss": "ordinal"}})["inference"]["clusters"] == numbers.nunique()
    )
    twin_fits(tmp_path, {"data": data | {"formula": "y ~ dose"}, "path": {"l2": [0.1, 0.01], "folds": 3}})


def test_a_job_that_would_list_them_all_is_refused(tmp_path, caplog):
    save(tmp_path, export())
    with Site(tmp_path, "a.csv", **TINY).running() as site:
        case = site.consider(
            {"data": {"formula": "y ~ dose", "cluster": "patient", "recode": {"patient": {"P1": "P2"}}}}
        )
    assert case.state == "refused" and "more different texts" in case.reason and "'patient' has over 100" in caplog.text
