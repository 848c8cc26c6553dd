"""estimates.csv against statsmodels, and the digits that are printed."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import starfed
from starfed_core.display.journal_style import as_printed, three_digits
from support import cli, converged, write_job
from trial import TRIAL, job_over

COLUMNS = ["statistic", "term", "group", "estimate", "std_error", "conf_low", "conf_high", "p_value"]
FIGURES = COLUMNS[3:]


def estimates(folder, job):
    starfed.simulate(job, folder / "out")
    table = pd.read_csv(folder / "out" / "estimates.csv")
    assert list(table) == COLUMNS and set(table.statistic) <= {"coefficient"}
    return table


def tidy(fit):
    return np.column_stack([fit.params, fit.bse, fit.conf_int(), fit.pvalues])


@pytest.mark.parametrize(("errors", "covariance"), [("model", "nonrobust"), ("robust", "HC0")])
def test_the_standard_error_is_the_one_that_the_test_rests_on(tmp_path, errors, covariance):
    table = estimates(tmp_path, job_over(tmp_path, "died ~ arm + age", model={"errors": errors}))
    expected = smf.logit("died ~ arm + age", TRIAL).fit(disp=0, cov_type=covariance)
    assert list(table.term) == ["intercept", "arm[placebo]", "age"] and table.group.isna().all()
    assert table[FIGURES].to_numpy() == pytest.approx(tidy(expected), rel=1e-4)


def test_a_cox_model_has_no_intercept_and_an_aliased_term_no_figures(tmp_path):
    table = estimates(tmp_path, job_over(tmp_path, "Surv(days, died) ~ age + I(2 * age) + x"))
    expected = smf.phreg("days ~ age + x", TRIAL, status="died", strata="site", ties="efron").fit()
    assert len(table) == 3 and table.loc[1, FIGURES].isna().all()
    assert table.loc[[0, 2], FIGURES].to_numpy() == pytest.approx(tidy(expected), rel=1e-4)


@pytest.mark.parametrize("penalty", [{}, {"l2": 0.1}])
@pytest.mark.parametrize(("formula", "model"), [("died ~ 0 + age + x", {}), ("died ~ age + x", {"intercept": False})])
def test_a_model_without_an_intercept_has_no_row_for_one(tmp_path, formula, model, penalty):
    assert list(estimates(tmp_path, job_over(tmp_path, formula, model=model | penalty)).term) == ["age", "x"]


def test_each_class_is_a_group(tmp_path):
    table = estimates(tmp_path, job_over(tmp_path, "grade ~ age", model={"loss": "multinomial"}))
    expected, fitted = smf.mnlogit("grade ~ age", TRIAL).fit(disp=0), table[table.group > 1]
    assert list(table.group) == [1, 1, 2, 2, 3, 3] and not table.estimate[:2].any()
    assert fitted.estimate.to_numpy() == pytest.approx(expected.params.T.to_numpy().ravel(), abs=1e-5)
    assert fitted.std_error.to_numpy() == pytest.approx(expected.bse.T.to_numpy().ravel(), rel=1e-4)


def test_a_penalised_fit_keeps_every_digit_and_has_no_tests(tmp_path):
    table = estimates(tmp_path, job := job_over(tmp_path, "died ~ age + x", model={"l2": 0.1}))
    assert list(table.estimate[1:]) == pytest.approx(list(converged(job).model["coefficients"].values()), rel=1e-14)
    assert table[FIGURES[1:]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("formula", "method"), [("died ~ age + x", {"max_rounds": 10}), ("died ~ I(died * age)", {})], ids=["cut", "failed"]
)
def test_a_run_without_a_certificate_leaves_no_row_of_its_own_or_of_an_earlier_run(tmp_path, formula, method):
    assert len(estimates(tmp_path, job_over(tmp_path, "died ~ age"))) == 2
    assert estimates(tmp_path, job_over(tmp_path, formula) | {"method": method}).empty


def test_a_term_stays_text_in_a_spreadsheet(tmp_path):
    table = estimates(tmp_path, job_over(tmp_path, "died ~ `=cmd`", TRIAL.assign(**{"=cmd": TRIAL.x})))
    assert table.term[1] == "'=cmd"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        *[(0.5, "0.500"), (-0.0123456, "-0.0123"), (9.996, "10.0"), (999.6, "1,000"), (2019.4, "2,019")],
        *[(0.00012345, "0.000123"), (1.2345e-7, "1.23e-07"), (4.4e44, "4.40e+44"), (-0.0, "0"), (np.inf, "inf")],
    ],
)
def test_three_significant_digits(value, text):
    assert three_digits(value) == text


def test_small_p_values_and_absurd_ratios_are_given_as_bounds():
    tests = as_printed(["term", "z", "df", "p"], [["a", 4.0, 2, 0.00099], ["b", 1.96, 1, 0.0496]])[1]
    assert tests == [["a", "4.00", 2, "<0.001"], ["b", "1.96", 1, "0.050"]]
    assert as_printed(["term", "odds ratio", "2.5%", "97.5%"], [["a", 2.0, 1e-9, 4.4e44]])[1] == [
        ["a", "2.00", "<0.001", ">1,000"]
    ]


def test_the_summary_and_the_report_print_alike(tmp_path):
    finished = cli("simulate", write_job(tmp_path, job_over(tmp_path, "died ~ age")), "--out", tmp_path / "out")
    expected = smf.logit("died ~ age", TRIAL).fit(disp=0)
    row = next(line.split() for line in finished.out.splitlines() if line.startswith("age"))
    assert row[1:3] == [f"{expected.params.age:#.3g}", f"{expected.bse.age:#.3g}"]
    assert "".join(f"<td>{cell}</td>" for cell in row[:3]) in (tmp_path / "out" / "report.html").read_text()
