"""Knots and breaks at quantiles."""

import io

import numpy as np
import pandas as pd
import pytest
from strict_sites import SECURE, at_sites

import starfed
from against_r.table import cohort
from starfed_core.job.formula import parse_formula
from support import cli, converged, write_sites

FRAME = cohort(1, 2000)


def squared(formula):
    return {"data": {"formula": formula}, "model": {"loss": "squared"}}


def test_a_stored_model_predicts_as_the_formula_with_its_knots_written_out(tmp_path):
    def predictions(formula):
        job = squared(formula)
        job["data"]["files"] = write_sites(tmp_path, FRAME[:400])
        notes = converged(job, tmp_path / "out").details["notes"]
        return notes, pd.read_csv(io.StringIO(cli("predict", tmp_path / "out", tmp_path / "new.csv").out)).prediction

    FRAME[400:420].assign(age=np.linspace(10, 120, 20)).to_csv(tmp_path / "new.csv", index=False)
    notes, found = predictions("y ~ ns(age, df = 4) + bs(log(sbp), df = 5) + cut(stamp, quantile(stamp, 0:3 / 3))")
    written = [each.partition(" stands for ")[2] for each in notes if " stands for " in each]
    assert len(written) == 3 and list(found) == pytest.approx(list(predictions(f"y ~ {' + '.join(written)}")[1]))


@pytest.mark.parametrize("tables", [{}, SECURE])
def test_knots_within_the_rules_are_near_the_pooled_quantiles(tmp_path, tables):
    outputs = at_sites(tmp_path, FRAME, squared("y ~ ns(stamp, df = 4) + cut(age, quantile(age))"), tables)
    knots, breaks = outputs.model.constants.values()
    assert knots == pytest.approx(
        list(FRAME.stamp.quantile([0.05, 0.25, 0.5, 0.75, 0.95])), abs=0.02 * FRAME.stamp.std()
    )
    assert breaks == list(FRAME.age.quantile([0.25, 0.5, 0.75])) and outputs.result.status == "converged"


def test_quantiles_that_tie_are_an_error(tmp_path):
    with pytest.raises(starfed.InputError, match=r"would have c\(0, .* which do not rise"):
        job = squared("y ~ ns(score, df = 8)")
        starfed.simulate(job | {"data": job["data"] | {"files": write_sites(tmp_path, FRAME[:200])}})


@pytest.mark.parametrize(
    ("term", "says"),
    [
        ("cut(age, quantile(sbp))", "only the quantiles of age"),
        ("cut(age, quantile(age, c(0, 0.999, 1)))", "from 0.01 to 0.99"),
        ("cut(age, quantile(age, c(0.1, 0.5, 0.9)))", "all its inner breaks"),
        ("ns(age, knots = quantile(age))", "extreme|distinct"),
        ("I(age > median(age))", r"as in cut\(x"),
        ("ns(scale(age), df = 3)", "within each other"),
        ("bs(age, df = 2)", "from 3 to 21"),
    ],
)
def test_a_faulty_use_of_quantiles_is_named(term, says):
    with pytest.raises(starfed.InputError, match=says):
        parse_formula(f"y ~ {term}")
