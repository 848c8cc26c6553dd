"""Cox models, against a plain transcription of the partial likelihood, statsmodels, and R's printed results."""

import itertools

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import approx_fprime
from scipy.special import logsumexp

import starfed
from against_r.written_models import patients
from starfed_core.models.cox.concordance import concordance
from starfed_core.models.cox.likelihood import PartialLikelihood
from starfed_core.models.cox.risk_sets import RiskSets
from starfed_core.models.observations import Spans
from support import DATA, cli, converged, needs_data, write_job

FRAME = patients(3)[::3].reset_index(drop=True)
FRAME = FRAME.assign(days=np.ceil(FRAME.days / 200), entry=np.floor(FRAME.entry / 200))


def job_for(folder, formula, frame=FRAME, model=None, **data):
    frame.to_csv(folder / "all.csv", index=False)
    return {
        "data": {"file": str(folder / "all.csv"), "split_by": "site", "formula": formula} | data,
        "model": model or {},
    }


def plain_loss(frame, predictor, uses_efron=True):
    loss, frame = 0.0, frame.assign(predictor=predictor)
    for (site, time), tied in frame[frame.died == 1].groupby(["site", "days"]):
        risk = frame[(frame.site == site) & (frame.entry < time) & (frame.days >= time)]
        for turn in range(len(tied)):
            shares = 1 - uses_efron * turn / len(tied) * risk.index.isin(tied.index)
            loss += tied.w.mean() * logsumexp(risk.predictor, b=risk.w * shares)
        loss -= tied.w @ tied.predictor
    return loss


def risk_sets(frame, uses_efron=True):
    spans = Spans(frame.entry.to_numpy(), frame.days.to_numpy(), frame.site.factorize()[0])
    return RiskSets(spans, frame.died.to_numpy() == 1, frame.w.to_numpy(float), uses_efron)


@pytest.mark.parametrize("uses_efron", [True, False])
@pytest.mark.parametrize("spread", [1, 3000])
def test_the_likelihood_and_its_derivatives_however_widely_the_hazards_differ(uses_efron, spread):
    rng, frame = np.random.default_rng(0), FRAME[::6]
    sets, columns, predictor = (
        risk_sets(frame, uses_efron),
        rng.normal(size=(len(frame), 2)),
        rng.normal(0, spread, len(frame)),
    )

    def at(x):
        return PartialLikelihood(sets, predictor + columns @ x)

    here = at(zero := np.zeros(2))
    assert here.loss == pytest.approx(plain_loss(frame, predictor, uses_efron), rel=1e-12)
    assert here.slopes() @ columns == pytest.approx(approx_fprime(zero, lambda x: at(x).loss, 1e-6), abs=1e-3)
    hessian = approx_fprime(zero, lambda x: at(x).slopes() @ columns, 1e-6)
    assert here.information(columns) == pytest.approx(hessian, abs=1e-3)
    assert here.curvature_times(columns[:, 0]) @ columns == pytest.approx(hessian[0], abs=1e-3)
    assert here.score_residuals(columns).sum(axis=0) == pytest.approx(-here.slopes() @ columns)


@pytest.mark.parametrize("seed", range(12))
def test_every_shape_of_risk_set_against_a_table_of_who_is_at_risk(seed):
    rng = np.random.default_rng(seed)
    count, grain = rng.choice([3, 40, 300]), rng.choice([4, 50, 10**6])
    starts = rng.integers(grain, size=count) * (rng.random(count) < seed % 3 / 2) * 1.0
    stops, strata = starts + 1 + rng.integers(grain, size=count), rng.integers(1 + seed % 4 * 3, size=count)
    is_event, weights = rng.random(count) < 0.7, rng.uniform(0.5, 2, count)
    predictor = rng.normal(0, 400 if seed % 2 else 3, count).round()
    sets = RiskSets(Spans(starts if seed % 3 else None, stops, strata), is_event, weights, uses_efron=False)
    own = sets.events[:, None]
    is_at_risk = (strata == strata[own]) & (starts < stops[own]) & (stops[own] <= stops)
    logs = np.where(is_at_risk, predictor + np.log(weights), -np.inf)
    totals, at = logsumexp(logs, axis=1), PartialLikelihood(sets, predictor)
    assert sorted(sets.events) == list(np.flatnonzero(is_event))
    assert list(sets.sizes()) == list(is_at_risk.sum(axis=1))
    assert at.loss == pytest.approx(weights[sets.events] @ (totals - predictor[sets.events]), rel=1e-12)
    expected = weights[sets.events] @ np.exp(logs - totals[:, None])
    assert at.expected == pytest.approx(expected, rel=1e-10, abs=1e-290)
    pairs = weights[own] * weights * (is_at_risk & ~(is_event & (stops == stops[own])))
    scores = (np.sign(predictor[own] - predictor) + 1) / 2
    assert concordance(sets, predictor) == pytest.approx(((pairs * scores).sum(), pairs.sum()))


def test_an_event_is_at_risk_at_its_own_time_however_soon_after_its_start():
    spans = Spans(np.array([0, 5 - 1e-12]), np.array([2.0, 5.0]), np.zeros(2, int))
    assert PartialLikelihood(RiskSets(spans, np.ones(2, bool), np.ones(2), True), np.array([1.0, 2.0])).loss == 0


def test_concordance_counts_every_pair_that_can_be_compared():
    frame, good, every = FRAME[::4], 0.0, 0.0
    for first, other in itertools.permutations(frame.itertuples(), 2):
        outlives = other.days > first.days or (other.days == first.days and not other.died)
        if first.died and first.site == other.site and other.entry < first.days and outlives:
            good += first.w * other.w * (np.sign(first.age - other.age) + 1) / 2
            every += first.w * other.w
    assert concordance(risk_sets(frame), frame.age.to_numpy()) == pytest.approx((good, every))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_further_strata_and_both_rules_for_ties(tmp_path, ties):
    strata = (FRAME.site + FRAME.sex).to_numpy()
    pooled = smf.phreg("days ~ age + crp", FRAME, status="died", strata=strata, ties=ties).fit()
    result = converged(job_for(tmp_path, "Surv(days, died) ~ age + crp + strata(sex)", model={"ties": ties}))
    assert pytest.approx(np.array([pooled.params, pooled.bse])) == result.table()[["estimate", "SE"]].to_numpy().T
    assert result.model["inference"]["log_likelihood"] == pytest.approx(pooled.llf)
    assert result.table()["hazard ratio"].to_numpy() == pytest.approx(np.exp(pooled.params))


def test_an_elastic_net_meets_its_optimality_conditions(tmp_path):
    names, l1, l2 = ["age", "crp", "year"], 0.3, 0.3
    job = job_for(tmp_path, "Surv(entry, days, died) ~ age + crp + year", model={"l1": l1, "l2": l2}, weights="w")
    x = converged(job).table().estimate.to_numpy()
    slope = (
        approx_fprime(x, lambda b: plain_loss(FRAME, (FRAME[names] - FRAME[names].mean()) @ b), 1e-7) / FRAME.w.sum()
    )
    assert 0 < np.count_nonzero(x) < 3 and (np.abs(slope[x == 0]) < l1).all()
    assert (slope + l2 * x)[x != 0] == pytest.approx(-l1 * np.sign(x[x != 0]), abs=1e-4)


def test_the_test_of_proportional_hazards_finds_an_effect_that_fades(tmp_path):
    rng, frame = np.random.default_rng(0), FRAME.assign(died=1)
    frame["days"] = rng.weibull(np.where(frame.sex == "m", 0.7, 2.5))
    tests = converged(job_for(tmp_path, "Surv(days, died) ~ sex + age", frame)).model["survival"][
        "proportional_hazards"
    ]
    assert tests["sex"]["p_value"] < 1e-6 and tests["age"]["p_value"] > 0.01


def test_what_is_constant_within_each_site_is_aliased(tmp_path):
    frame = FRAME.assign(beds=FRAME.site.map({"east": 110.1, "north": 730.3, "west": 200}))
    with_beds, without = (
        converged(job_for(tmp_path, f"Surv(days, died) ~ {t}", frame)).model for t in ("beds + age", "age")
    )
    assert with_beds["aliased"] == ["beds"] and with_beds["standard_errors"] == pytest.approx(
        without["standard_errors"]
    )


@pytest.mark.slow
def test_a_covariate_that_orders_the_deaths_has_no_estimate_and_one_that_nearly_does_has(tmp_path):
    rng = np.random.default_rng(0)
    frame = FRAME.assign(days=rng.permutation(len(FRAME)) + 1.0, entry=0, w=1)
    frame["seen"] = frame.days + rng.normal(0, 0.5, len(frame))
    assert "separated" in starfed.simulate(job_for(tmp_path, "Surv(days, died) ~ I(-days)", frame)).details["reason"]
    slope = converged(job_for(tmp_path, "Surv(days, died) ~ seen", frame)).model["coefficients"]["seen"]
    losses = [plain_loss(frame, frame.seen * slope * factor) for factor in (0.999, 1, 1.001)]
    assert np.argmin(losses) == 1 and abs(slope) * len(frame) > 750  # beyond the range of exp


def test_sites_that_code_the_status_differently_are_stopped(tmp_path):
    job = job_for(tmp_path, "Surv(days, died) ~ age", FRAME.assign(died=FRAME.died + (FRAME.site == "east")))
    with pytest.raises(starfed.InputError, match=r"0 or 1 at site 'west', but 1 or 2 at site 'east'.*recode"):
        starfed.simulate(job)


def test_a_row_that_names_no_site_is_dropped_with_a_warning(tmp_path, caplog):
    gappy, formula = FRAME.assign(site=FRAME.site.where(FRAME.index % 50 != 7)), "Surv(days, died) ~ age"
    found = converged(job_for(tmp_path, formula, gappy)).model["coefficients"]
    assert found == converged(job_for(tmp_path, formula, gappy.dropna(subset="site"))).model["coefficients"]
    assert "7 rows name no site" in caplog.text


def test_the_outputs_say_that_each_site_has_its_own_baseline(tmp_path):
    finished = cli("simulate", write_job(tmp_path, job_for(tmp_path, "Surv(days, died) ~ age")), "--out", tmp_path)
    for text in (finished.out, (tmp_path / "report.html").read_text(), (tmp_path / "model.json").read_text()):
        assert "site has its own baseline hazard" in text
    assert "hazard ratio" in finished.out and "hazard ratio" in (tmp_path / "report.html").read_text()


@needs_data
def test_the_survival_packages_results():
    def fit(name, site, formula, model=None, **data):
        data |= {"file": str(DATA / "survival" / f"{name}.csv"), "split_by": site, "formula": formula}
        result = converged({"data": data, "model": model or {}})
        assert result.details["rounds"] <= 20 * len(result.details["agents"])
        return result.table().round(7), result.model

    table, model = fit("lung", "inst", "Surv(time, status) ~ age + sex")
    assert table[["estimate", "SE"]].to_numpy().tolist() == [[0.0192049, 0.0098732], [-0.4923515, 0.1815634]]
    assert (model["inference"]["rows"], model["survival"]["events"]) == (227, 164)
    for ties, *printed in (("efron", 0.2914386, 0.2073742, -316.85826), ("breslow", 0.2857137, 0.2071320, -317.51988)):
        table, model = fit("veteran", "celltype", "Surv(time, status) ~ trt + karno + age", {"ties": ties})
        assert [table.estimate.trt, table.SE.trt, round(model["inference"]["log_likelihood"], 5)] == printed
    table, _ = fit("cgd", "center", "Surv(tstart, tstop, status) ~ treat + age", cluster="id")
    assert table.iloc[0][["estimate", "SE", "robust SE"]].tolist() == [-1.2291372, 0.2697969, 0.2963655]
