"""A study's report, and the files of its tables and figures."""

import math
import re
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import starfed
from starfed_core.display.figures import drawn
from starfed_core.results.findings import Curves, Forest, Interval, Series
from study import patients
from support import write_sites

FRAME = patients()
FORMULAS = {"crude": "y ~ arm", "größer": "y ~ arm + age"}


def fits(formulas):
    return {name: {"data": {"formula": formula}} for name, formula in formulas.items()}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    linear = {"data": {"formula": "score ~ age"}, "model": {"loss": "squared"}}
    return {
        "data": {"files": write_sites(tmp_path_factory.mktemp("sites"), FRAME)},
        "analyses": fits(FORMULAS) | {"linear": linear},
    }


@pytest.fixture(scope="module")
def out(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    assert starfed.simulate(job, folder).converged
    return folder


def test_models_of_one_outcome_stand_side_by_side(out):
    table, page = pd.read_csv(out / "models.csv", index_col="term"), (out / "report.html").read_text(encoding="utf-8")
    fit = smf.logit(FORMULAS["größer"], FRAME).fit(disp=0)
    expected = np.exp([fit.params.age, *fit.conf_int().loc["age"]])
    assert table.loc["age", ["größer", "größer 2.5%", "größer 97.5%"]].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert math.isnan(table.loc["age", "crude"]) and "linear" not in table
    assert "<td>age</td><td></td><td>{:#.3g} ({:#.3g} to {:#.3g})</td>".format(*expected) in page
    slope = pd.read_csv(out / "models-2.csv", index_col="term").linear.age
    assert slope == pytest.approx(smf.ols("score ~ age", FRAME).fit().params.age)


def test_each_table_and_figure_of_the_report_is_a_file(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    links = [unquote(each) for each in re.findall(r'<a href="([^"#]+)"', page)]
    assert len(set(links)) == len(links) == page.count("<svg") + page.count("<table")
    for path in (out / each for each in links):
        if path.suffix == ".svg":
            assert path.read_text(encoding="utf-8").strip() in page and len(ElementTree.parse(path).getroot())
        else:
            assert len(pd.read_csv(path))
    assert all(f'id="{unquote(each)}"' in page for each in re.findall(r'href="#([^"]+)"', page))


def test_a_later_run_removes_an_earlier_ones_figures_and_nothing_else(job, tmp_path):
    starfed.simulate(job | {"analyses": fits(FORMULAS)}, tmp_path)
    (own := tmp_path / "crude" / "mine.svg").write_text("<svg/>")
    starfed.simulate({"data": job["data"] | {"formula": "y ~ age"}}, tmp_path)
    assert list(tmp_path.rglob("*.svg")) == [own] and not (tmp_path / "models.csv").exists()


def test_a_forest_has_one_scale_and_cuts_an_interval_that_would_squeeze_the_rest():
    rows = [Interval(label=f"<b>{x}", estimate=x, low=x / 2, high=x * 2) for x in (0.5, 1.0, 4.0)]
    rows += [Interval(label="tiny", estimate=1, low=0, high=1e40), Interval(label="none", remark="no & such")]
    figure = Forest(name="forest", title="t", axis="odds ratio", is_ratio=True, reference=1, rows=rows)
    *usual, tiny, none = ElementTree.fromstring(drawn(figure)).iterfind("{*}g")
    half, one, four = (float(row.find("{*}circle").get("cx")) for row in usual)
    assert four - one == pytest.approx(2 * (one - half), abs=0.3) and one - half > 40
    assert usual[0].findtext("{*}title") == "<b>0.5" and usual[0].find("{*}polygon") is None
    assert len(tiny.findall("{*}polygon")) == 2 and "no & such" in "".join(none.itertext())


@pytest.mark.parametrize("x", [[], [3.0], [0.0, 0.0], [-1e12, 1e-9]])
def test_odd_figures_are_drawn_within_their_picture(x):
    series = [Series(label=marks, x=x, y=x, low=x, high=x, marks=marks) for marks in ("line", "points")]
    rows = [Interval(label="", estimate=each, low=each, high=each) for each in x]
    for figure in (
        Curves(name="a", title="", x_axis="", y_axis="", series=series),
        *(Forest(name="a", title="", axis="", rows=rows, is_ratio=each) for each in (False, True)),
    ):
        picture = ElementTree.fromstring(drawn(figure))
        places = [float(each.get("cx")) for each in picture.iterfind(".//{*}circle")]
        assert len(places) >= len(x) and all(0 < each < float(picture.get("width")) for each in places)
