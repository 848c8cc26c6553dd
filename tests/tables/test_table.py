"""A table's figures, its flow of rows, and what it gives where a site's rules withhold a part."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from strict_sites import SECURE, at_sites, estimates_in, holds, table, visits

import starfed
from against_r.table import COLUMNS, cohort, differences, every_case, run_in_r
from study import three_sites
from support import write_sites

FRAME = cohort(0)
_PACKAGES = 'stopifnot(nzchar(sapply(c("survey", "MASS"), function(p) system.file(package = p))))'


@pytest.mark.slow
def test_tables_and_fits_at_quantiles_equal_r(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", _PACKAGES], capture_output=True).returncode:
        pytest.skip("Rscript with survey and MASS is not installed")
    run_in_r(cases := [every_case()[at] for at in (1, 14, 17, 26)], tmp_path)
    assert [fault for case in cases for fault in differences(case, tmp_path)] == []


def test_the_flow_gives_each_condition_and_missing_value_in_turn(tmp_path):
    own = table(["crp"], "arm", where="age >= 55 & (sex == 'f' | crp < 9)", weights="w")
    result = starfed.simulate({"data": {"files": write_sites(tmp_path, FRAME)}, "analyses": {"own": own}})
    flow, characteristics = result.analyses["own"].details["findings"]["tables"]
    left = [FRAME]
    for kept in ("age >= 55", "sex == 'f' | crp < 9", "arm == arm", "w == w", "w > 0"):
        left.append(left[-1].query(kept))
    counts = [len(FRAME), *-np.diff(list(map(len, left))), len(left[-1])]
    assert (flow["name"], characteristics["name"]) == ("flow", "table-1")
    assert [int(count) for _, count in flow["rows"]] == counts and flow["rows"][3][0] == "  Missing arm"
    assert characteristics["header"] == ["", "Overall", "high", "low", "placebo", "SMD"]


def assert_counts_hold(found, frame, by, weights=None):
    frame = frame.assign(mass=frame[weights] if weights else 1.0).query(f"{by} == {by} & mass > 0")
    for group, rows in [("all", frame), *frame.groupby(by)]:
        assert holds(found["n", "", group], rows.mass.sum())
        for name in ("crp", "stage"):
            assert holds(found["missing", name, group], rows.mass[rows[name].isna()].sum())
        for level, mass in rows.groupby("stage").mass.sum().items():
            assert holds(found["count", f"stage[{level}]", group], mass)
            assert holds(found["percent", f"stage[{level}]", group], 100 * mass / rows.mass[rows.stage.notna()].sum())


@pytest.mark.parametrize(("tables", "weights"), [({}, None), ({}, "w"), (SECURE, None)])
def test_small_cells_at_small_sites_give_ranges_and_blank_nothing(tmp_path, tables, weights):
    frame = FRAME.copy()
    frame.loc[frame.index[:4], "site"] = "tiny"
    frame.loc[frame.query("site == 'd' & arm == 'high'").index[2:], "arm"] = "low"
    outputs = at_sites(tmp_path, frame, table(COLUMNS, "arm", **{"weights": weights} if weights else {}), tables)
    found, cells = estimates_in(outputs), [cell for row in outputs.result.findings.tables[1].rows for cell in row]
    assert_counts_hold(found, frame, "arm", weights)
    assert holds(found["rows", "read", "all"], len(frame)) and visits(outputs) == (4 if tables else 1)
    assert all(each.estimate is not None for each in found.values()) and any("\N{EN DASH}" in each for each in cells)
    assert "lacks up to 9 rows" in outputs.result.warnings[0]
    for arm, rows in frame.groupby("arm") if not weights else ():
        assert found["mean", "age", arm].estimate == pytest.approx(rows.age.mean(), abs=0.03 * rows.age.std())
        assert found["count", "stage[ii]", arm].conf_high - found["count", "stage[ii]", arm].conf_low < 30


def test_sites_with_enough_rows_give_exact_figures(tmp_path):
    found = estimates_in(at_sites(tmp_path, FRAME.query("site != 'd'"), table(["age", "y > 0"], "sex")))
    for sex, rows in FRAME.query("site != 'd'").groupby("sex"):
        assert found["sd", "age", sex].estimate == pytest.approx(rows.age.std(), rel=1e-12)
        assert found["count", "I(y > 0)[TRUE]", sex][3:] == ((rows.y > 0).sum(), None, None, None, None)


@pytest.mark.slow
def test_a_site_that_requires_secure_sums_takes_four_visits_and_no_arm_of_its_own(tmp_path):
    outputs = at_sites(tmp_path, FRAME, table(["stamp"], "sex"), SECURE, needs_secure_sums=True)
    median = estimates_in(outputs)["median", "stamp", "all"].estimate
    assert visits(outputs) == 4 and median == pytest.approx(FRAME.stamp.median(), abs=0.02 * FRAME.stamp.std())
    outputs = at_sites(tmp_path, FRAME.assign(ward=FRAME.site), table(["age"], "ward"), SECURE, needs_secure_sums=True)
    assert "singles out one site" in outputs.result.reason


@pytest.mark.slow
def test_pooled_sites_hide_in_the_total(tmp_path):
    frame = FRAME[:90].assign(site=np.repeat(list("abcdefg"), [2, 4, 6, 8, 9, 21, 40]))
    frame.loc[3, "age"] = np.nan
    frame.loc[frame.index[frame.stage == "iv"][1:], "stage"] = "iii"
    own = table(["age", "crp", "stage"], "sex", levels={"stage": ["i", "ii", "iii", "iv"]})
    found = estimates_in(outputs := at_sites(tmp_path, frame, own, SECURE, is_pooled=True))
    assert_counts_hold(found, frame, "sex")
    assert visits(outputs) == 4 and found["n", "", "all"][3:6] == (90, None, None)
    assert found["count", "stage[iv]", "all"][5:7] == found["missing", "age", "all"][5:7] == (0, 2)
    assert found["mean", "crp", "f"].estimate == pytest.approx(frame.query("sex == 'f'").crp.mean(), rel=1e-12)
    assert holds(found["median", "crp", "all"], frame.crp.median())


@pytest.mark.slow
def test_an_arm_that_one_pooled_site_has_leaves_each_site_to_its_own_rules(tmp_path):
    frame = FRAME[:70].assign(site=np.repeat(list("abc"), [5, 25, 40]))
    frame.loc[60:, "sex"] = "x"
    outputs = at_sites(tmp_path, frame, table(["crp", "stage"], "sex"), SECURE, is_pooled=True)
    assert_counts_hold(estimates_in(outputs), frame, "sex")
    assert "lacks up to 9 rows" in outputs.result.warnings[0]


def test_a_study_goes_on_without_a_site(tmp_path):
    files, fit = write_sites(tmp_path, FRAME), {"data": {"formula": "y ~ ns(age, 3)"}, "model": {"loss": "squared"}}
    job = {"data": {"files": files}, "analyses": {"own": table(["age"]), "fit": fit}, "network": {"min_agents": 2}}
    result, rest = (
        starfed.simulate(job | {"faults": {"leaves_after": {"a": 1}}}),
        pd.concat(map(pd.read_csv, files[1:])),
    )
    assert result.status == "partial" and result.analyses["own"].details["rows"] == len(rest)
    assert result.analyses["fit"].model["constants"]["ns(age, 3)"][0] == pytest.approx(rest.age.quantile(0.05))


@pytest.mark.slow
def test_a_table_and_a_spline_on_the_same_rows_pass_the_rules_on_a_hub(make_study):
    study = make_study(three_sites(FRAME.drop(columns="site"))).start()
    fit = {"data": {"formula": "y ~ ns(age, df = 4) + sex"}, "model": {"loss": "squared"}}
    result = study.analyst().run({"analyses": {"own": table(["age", "sbp", "stage"], "sex"), "fit": fit}})
    assert result.details["analyses"] == {"own": "complete", "fit": "converged"}
    assert any("histograms" in each.get("sent", ()) for each in study.audit("east"))


@pytest.mark.parametrize(
    ("own", "tables", "says"),
    [
        (table(["age"]), {"privacy": {"epsilon": 1.0}}, "cannot set privacy.epsilon"),
        (table(["age"], "site()"), SECURE, "figures of single sites"),
        (table(["ns(age, df = 3)"]), {}, "cannot stand in a table"),
        (table(["age", "sex"], "sex"), {}, "both `by` and one of `columns`"),
        (table(["log(age"]), {}, r"analyses\.own: columns"),
    ],
)
def test_a_faulty_table_is_refused_before_any_site_is_asked(tmp_path, own, tables, says):
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate({"data": {"files": write_sites(tmp_path, FRAME[:30])}, "analyses": {"own": own}} | tables)
