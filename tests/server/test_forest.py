"""The plot of a model's terms in report.html."""

import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf

from starfed_core.display.forest import Estimate, forest_plot, size_plot
from study import patients
from support import cli, frame_of, write_job, write_sites

FRAME = patients()
ZERO = 470


def rows_of(picture):
    """By name: the texts, the point, and the ends of the line."""
    rows = {}
    for row in ElementTree.fromstring(picture).iterfind("{*}g"):
        line, point = row.find("{*}line"), row.find("{*}circle")
        ends = None if line is None else [float(line.get(end)) for end in ("x1", "x2")]
        texts = [each.text for each in row.iterfind("{*}text")]
        rows[row.findtext("{*}title")] = texts, None if point is None else point.attrib, ends
    return rows


def report(folder, frame, label="y", **model):
    data = {"files": write_sites(folder, frame, 2), "label": label}
    assert cli("simulate", write_job(folder, {"data": data, "model": model}), "--out", folder / "out").code == 0
    page = (folder / "out" / "report.html").read_text(encoding="utf-8")
    return page, rows_of(re.search("<svg.*?</svg>", page)[0])


def test_every_interval_can_be_read_whatever_its_unit(tmp_path):
    frame = FRAME[["y", "age", "dose", "smoker"]].assign(dose=FRAME.dose * 1e6)
    _, rows = report(tmp_path, frame)
    fit = smf.logit("y ~ age + dose + smoker", FRAME).fit(disp=0)
    assert list(rows) == ["age", "dose", "smoker"]
    for name, ((_, value, interval), point, (left, right)) in rows.items():
        low, high = fit.conf_int().loc[name]
        printed = np.array([value, *interval.split(" to ")], float) * (1e6 if name == "dose" else 1)
        assert printed == pytest.approx([fit.params[name], low, high], rel=6e-3)
        assert right - left > 60 and (left < ZERO < right) == (low < 0 < high) == (point["fill"] == "white")
        assert (float(point["cx"]) - ZERO) / (right - left) == pytest.approx(fit.params[name] / (high - low), abs=0.01)


def test_names_stay_text_and_only_the_real_intercepts_are_left_out(tmp_path):
    names = {"age": "<script>&</g>", "dose": "slope_intercept", "score": "intercept"}
    page, rows = report(tmp_path, FRAME[["arm", *names]].rename(columns=names), "arm", loss="multinomial")
    assert "<script>" not in page
    assert set(rows) == {f"{label}: {name}" for label in ("low", "placebo") for name in names.values()}


def test_of_many_terms_the_clearest_are_shown_however_small(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 70))
    frame = frame_of(X, X[:, 69] + rng.normal(size=500))
    page, rows = report(tmp_path, frame.assign(x69=frame.x69 * 1e6), loss="squared")
    assert len(rows) == 60 and list(rows)[-1] == "x69" and "Of 70 terms" in page


def test_without_standard_errors_sizes_are_on_a_logarithmic_axis_and_zeros_are_counted(tmp_path):
    frame = FRAME[["y", "age", "score"]].assign(noise=np.random.default_rng(1).normal(size=len(FRAME)))
    page, rows = report(tmp_path, frame, l1=0.04)
    assert list(rows) == ["age", "score"] and "no standard errors" in page and "1 of 3 terms" in page
    points = [row[1] for row in rows_of(size_plot([Estimate(str(x), x) for x in (1e-6, -1e-3, 1.0)])).values()]
    small, middle, large = (float(point["cx"]) for point in points)
    assert middle - small == pytest.approx(large - middle, abs=0.2) and middle - small > 100
    assert points[0]["fill"] == points[2]["fill"] != points[1]["fill"]


def test_odd_intervals_and_long_names_are_drawn_within_the_picture():
    long = "hospital of first admission in the region"
    estimates = [
        Estimate("unknown", 1.0, -math.inf, math.inf),
        Estimate("nothing", 0.0, 0.0, 0.0),
        Estimate("huge", 1e307, -1e308, 1.2e308),
        Estimate("narrow", 1000.02, 1000.01, 1000.03),
        *(Estimate(f"{long}={level}", 1.0, 0.5, 1.5) for level in ("east", "west")),
    ]
    rows = rows_of(forest_plot(estimates))
    assert rows.pop("unknown") == (["unknown", "1.00", "none"], None, None)
    assert all(300 <= left <= float(point["cx"]) <= right <= 640 for _, point, (left, right) in rows.values())
    assert rows["narrow"][0][2] == "1000.01 to 1000.03" and len({texts[0] for texts, _, _ in rows.values()}) == 5
