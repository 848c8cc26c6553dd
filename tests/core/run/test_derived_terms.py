"""Terms that each site works out for itself, against the same columns made by hand on the pooled rows."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import starfed
from against_r.written_models import patients
from support import cli, converged, write_sites

FRAME = patients(3)[::3].reset_index(drop=True).assign(y=lambda frame: np.log(frame.cost))
FRAME = FRAME.assign(site=np.select([FRAME.index < 65, FRAME.index < 182], ["a", "b"], "c"))
KNOTS = "knots = c(50, 65), Boundary.knots = c(10, 110)"


def job_for(folder, formula, frame=FRAME, **data):
    files = write_sites(folder, frame.drop(columns="site"))
    return {"data": {"files": files, "formula": formula} | data, "model": {"loss": "squared"}}


@pytest.mark.parametrize(
    ("ours", "by_hand"),
    [
        ("log(cost) ~ I(bmi^2 / age) + I(age > 60 & sex == 'm')", "y ~ I(bmi**2 / age) + I((age > 60) & (sex == 'm'))"),
        ("y ~ poly(year, 3) * sex", "y ~ (I(year - 2010) + I((year - 2010)**2) + I((year - 2010)**3)) * sex"),
        ("y ~ cut(age, c(0, 55, 65, Inf))", "y ~ I(age > 55) + I(age > 65)"),
        (f"y ~ bs(age, {KNOTS})", "y ~ bs(age, knots=(50, 65), lower_bound=10, upper_bound=110)"),
        (f"y ~ ns(age, {KNOTS})", "y ~ 0 + cr(age, knots=(50, 65), lower_bound=10, upper_bound=110)"),
        ("y ~ scale(stamp) + relevel(arm, 'low')", "y ~ I(stamp / 1e6 - 1700) + arm"),
        ("y ~ site() * age", "y ~ site * age"),
    ],
    ids=lambda formula: formula[:16],
)
def test_a_fit_and_its_predictions_for_a_few_new_rows(tmp_path, ours, by_hand):
    pooled, model = smf.ols(by_hand, FRAME).fit(), converged(job_for(tmp_path, ours), tmp_path / "out").model
    assert model["inference"]["deviance"] == pytest.approx(pooled.ssr) and model["format"] == 2
    assert model["inference"]["residual_degrees_of_freedom"] == pooled.df_resid
    (new := FRAME.dropna()[-4:]).drop(columns=["y", "cost", "site"]).to_csv(tmp_path / "new.csv", index=False)
    predicted = cli("predict", tmp_path / "out" / "model.json", tmp_path / "new.csv", "--site", "c")
    assert pd.read_csv(io.StringIO(predicted.out)).prediction.to_numpy() == pytest.approx(
        pooled.predict(new).to_numpy()
    )


def test_poly_and_scale_use_the_pooled_moments(tmp_path):
    slopes = converged(job_for(tmp_path, "y ~ poly(stamp, 2) + scale(age)")).table().estimate.to_numpy()
    q, r = np.linalg.qr(np.vander((FRAME.stamp - FRAME.stamp.mean()) / 1e6, 3, increasing=True))
    design = np.column_stack(
        [np.ones(len(q)), (q * np.sign(r.diagonal()))[:, 1:], (FRAME.age - FRAME.age.mean()) / FRAME.age.std()]
    )
    assert slopes == pytest.approx(np.linalg.lstsq(design, FRAME.y, rcond=None)[0])


def test_a_dot_several_offsets_and_where(tmp_path):
    frame = FRAME[["y", "age", "bmi", "crp", "n", "arm", "site"]]
    formula, where = "y ~ . - crp - n + offset(log(n)) + offset(crp / 9)", "bmi >= 24 and arm != 'low'"
    pooled = smf.ols("I(y - np.log(n) - crp / 9) ~ age + bmi + arm", frame.query(where)).fit()
    result = converged(job_for(tmp_path, formula, frame, where=where))
    assert sorted(result.table().estimate) == pytest.approx(sorted(pooled.params))
    assert f"data.where leaves out {len(frame) - pooled.nobs:.0f} rows" in result.details["notes"]


@pytest.mark.parametrize("privacy", [{}, {"secure_sums": True}])
def test_a_misspelt_word_is_not_passed_over(tmp_path, privacy):
    job = job_for(tmp_path, "y ~ age + I(sex == 'male')", where="arm not in ('plcebo', 'low')") | {"privacy": privacy}
    notes = " ".join(converged(job).details["notes"])
    assert "'plcebo' in column 'arm'" in notes and "'male' in column 'sex'" in notes and "'low'" not in notes
    assert "only one level over all sites" in notes


def test_an_undefined_value_is_an_error_that_where_settles(tmp_path):
    with pytest.raises(starfed.InputError, match=r"a\.csv, line \d+, column 'log\(visits\)'.*data\.where"):
        starfed.simulate(job_for(tmp_path, "log(visits) ~ age"))
    result = converged(job_for(tmp_path, "log(visits) ~ age", where="visits > 0 & site() != 'a'"))
    assert result.details["rows"] == len(FRAME.query("visits > 0 and site != 'a'"))
    assert "data.where leaves no row at 'a'" in result.details["notes"]


def test_a_column_named_like_a_constant_is_never_taken_for_it(tmp_path):
    frame = FRAME.assign(pi=FRAME.crp, **{"not": FRAME.age})
    found = converged(job_for(tmp_path, "y ~ log(pi) + I(not^-2) + offset(sqrt(pi))", frame)).table().estimate
    pooled = smf.ols("I(y - np.sqrt(crp)) ~ np.log(crp) + I(age**-2)", frame).fit()
    assert found.to_numpy() == pytest.approx(pooled.params.to_numpy())
    with pytest.raises(starfed.InputError, match="has a column 'pi'"):
        starfed.simulate(job_for(tmp_path, "y ~ I(pi / age)", frame))
    assert converged(job_for(tmp_path, "y ~ sin(2 * pi * age / 12) + I(age * sqrt(pi))"))
