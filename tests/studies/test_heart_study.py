"""configs/heart-study.toml, at a hub whose four sites have the default rules and are asked once."""

import tomllib

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from support import DATA, ROOT

CONFIG = ROOT / "configs" / "heart-study.toml"


@pytest.mark.slow
@pytest.mark.skipif(not (DATA / "heart").exists(), reason="needs the heart data")
def test_the_heart_study_takes_one_approval_a_site_and_few_visits(make_study, tmp_path):
    job = tomllib.loads(CONFIG.read_text())
    files, columns = job["data"].pop("files"), job["data"]["columns"]
    paths = {site: DATA / "heart" / path.rpartition("/")[2] for site, path in files.items()}
    frames = {site: pd.read_csv(path, names=columns, na_values="?") for site, path in paths.items()}
    study = make_study(frames, approve="ask")
    for site, path in paths.items():
        study.configure(site, data=str(path), approve="ask")
    with study.start().analyst() as hub:
        study.approve(id := hub.submit(job))
        result = hub.result(id, tmp_path / "out")
    assert result.converged and result.details["visits"] <= 14, result.details["analyses"]

    rows = pd.concat(frames, names=["site", None]).reset_index().eval("ill = 1 * (num > 0)")
    found = {
        (each["analysis"], each["statistic"], each["term"], each["group"]): each["estimate"]
        for each in result.estimates()
    }
    adjusted = "ill ~ exang + age + sex"
    assert found["patients", "mean", "age", "all"] == pytest.approx(rows.age.mean())
    assert found["adjusted", "coefficient", "exang", ""] == pytest.approx(
        smf.logit(adjusted, rows).fit(disp=0).params.exang, rel=1e-5
    )
    own = smf.logit(adjusted, rows[rows.site == "hungary"]).fit(disp=0)
    assert found["hospitals", "site", "exang", "hungary"] == pytest.approx(own.params.exang, rel=1e-5)

    assert {"flow.csv", "models.csv", "forest.svg", "curve.svg", "roc.svg", "calibration.svg"} <= {
        path.name for path in (tmp_path / "out").rglob("*")
    }
