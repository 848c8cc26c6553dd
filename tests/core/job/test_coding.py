"""Formulas give the columns of R's model.matrix, which are written out here."""

import numpy as np
import pandas as pd
import pytest

import starfed
from starfed_core.design.coding import code_terms, order_in_r
from starfed_core.job.formula import parse_formula
from starfed_core.protocol.documents import Design
from support import cli, converged, flat, write_job, write_sites


@pytest.mark.parametrize(
    ("right_side", "columns"),
    [
        ("x:a + x:b", "x:a[p] x:a[q] x:b[v] x:b[w]"),
        ("x:z + x:b", "x:z x:b[v] x:b[w]"),
        ("0 + a + b", "a[p] a[q] b[v] b[w]"),
        ("0 + x + x:a", "x x:a[p] x:a[q]"),
        ("0 + x:z + x:a + z:b", "x:z x:a[p] x:a[q] z:b[v] z:b[w]"),
        ("b:a + a", "a[q] b[v]:a[p] b[w]:a[p] b[v]:a[q] b[w]:a[q]"),
        ("0 + a:b", "a[p]:b[u] a[q]:b[u] a[p]:b[v] a[q]:b[v] a[p]:b[w] a[q]:b[w]"),
    ],
)
def test_columns_and_their_order(right_side, columns):
    formula = parse_formula(text := f"y ~ {right_side}")
    levels = {each: {"a": "pq", "b": "uvw"}.get(each.column) for each in formula.variables}
    design = Design(terms=code_terms(formula, levels, formula.intercept))
    assert [design.names()[at] for at in order_in_r(design, text, False)] == columns.split()


def test_a_factor_in_one_term_leaves_the_plain_column_a_number(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": rng.integers(2001, 2004, 60), "x": rng.normal(size=60), "y": rng.normal(size=60)})
    data = {"files": write_sites(tmp_path, frame), "formula": "y ~ year + factor(year):x"}
    model = converged({"data": data, "model": {"loss": "squared"}}, tmp_path / "out").model
    design = np.column_stack(
        [np.ones(60), frame.year, *(frame.x * (frame.year == each) for each in (2001, 2002, 2003))]
    )
    expected = np.linalg.lstsq(design, frame.y)[0]
    assert flat(model) == pytest.approx(expected) and "factor(year)[2001]:x" in model["coefficients"]
    predicted = np.array(cli("predict", tmp_path / "out", tmp_path / "a.csv").out.split()[1:], float)
    assert predicted == pytest.approx((design @ expected)[: len(predicted)])


@pytest.mark.parametrize(
    ("data", "says"),
    [({}, "y = 'control', against 'case'."), ({"positive": "case"}, "y = 'case', against all others.")],
    ids=str,
)
def test_the_summary_and_the_report_name_the_class_and_the_references(tmp_path, data, says):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": rng.choice(["low", "high"], 60), "y": rng.choice(["case", "control"], 60)})
    job = write_job(tmp_path, {"data": {"files": write_sites(tmp_path, frame), "label": "y"} | data})
    summary = cli("simulate", job, "--out", tmp_path / "out").out
    for text in (summary, (tmp_path / "out" / "report.html").read_text().replace("&#x27;", "'")):
        assert f"The class modelled is {says}" in text and "Reference levels: arm = 'high'." in text


@pytest.mark.parametrize("count", [10_000, 30_000])
def test_an_absurd_formula_is_refused(count):
    with pytest.raises(starfed.InputError, match=r"too long to expand|the limit is 100,000"):
        parse_formula("y ~ " + ":".join(f"x{at}" for at in range(count)))
