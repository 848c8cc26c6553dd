"""What a standing site lets out for margins, whatever coefficients and values the server chooses."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import starfed
from processes import over_grpc
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from starfed_core.answering.responder import Responder
from starfed_core.protocol.documents import Design, Factor, Plan
from starfed_core.protocol.operations.margins import SumPredictions, SumVariable
from starfed_core.study.planning import analyses_of
from starfed_proto.identity import fingerprint_of, load_certificates
from study import patients, persons, three_sites
from support import write_sites

STANDING = replace(Policy.of_site(), is_standing=True)
PERSONS = persons(120).assign(income=lambda f: f.income / 1000)


def study(formula, variable, **keys):
    margins = {"kind": "margins", "of": "main", "variable": variable} | keys
    return {"analyses": {"main": {"data": {"formula": formula}}, "effect": margins}}


class Site:
    """It has agreed to the margins of a logistic model whose terms are these numbers."""

    def __init__(self, folder, terms, variable="age", frame=PERSONS, policy=STANDING):
        frame.to_csv(folder / "east.csv", index=False)
        analysis = analyses_of(LocalJob.load(study("hiv ~ " + " + ".join(terms), variable)).job)["effect"]
        source, permit = FileSource("east", folder / "east.csv", policy), Permit.of(analysis, policy, False)
        self._responder, self._setup = Responder("east", source, Gate(source, permit=permit)), permit.setup
        self._plan = Plan(design=Design(terms=[[Factor(column=each)] for each in terms]), classes=["0", "1"])

    def ask(self, operation, **varied):
        """The reply, or the refusal's text."""
        changes = {"plan": self._plan, "varied": self._setup.varied.model_copy(update=varied)}
        request = replace(operation.request(), setup=self._setup.model_copy(update=changes).text())
        with np.errstate(all="ignore"):
            reply = self._responder.answer(request)
        return reply.refusal or operation.read(reply, 0)

    def sums(self, coefficients, **varied):
        return self.ask(SumPredictions(np.array(coefficients, float)), **({"values": [40.0, 60.0]} | varied))


def test_ordinary_sums_leave_exactly(tmp_path):
    found = Site(tmp_path, ["age", "income"]).sums([-3, 0.02, 0.02])
    expected = [expit(-3 + 0.02 * age + 0.02 * PERSONS.income).sum() for age in (40, 60)]
    assert list(found.means) == pytest.approx(expected, rel=1e-13) and not found.is_blurred


def test_coefficients_that_count_rows_above_a_threshold_are_refused(tmp_path):
    assert "so steep" in Site(tmp_path, ["age", "income"]).sums([-50 * 40, 0, 40])


def test_coefficients_that_leave_only_the_richest_are_refused(tmp_path):
    frame = PERSONS.assign(income=PERSONS.income.mask(PERSONS.id == 7, PERSONS.income.max() + 15))
    assert "outweigh" in Site(tmp_path, ["age", "income"], frame=frame).sums([-90, 0, 0.6])


def test_coefficients_that_leave_one_row_of_a_small_level_are_refused(tmp_path):
    frame = PERSONS.assign(
        rare=1 * (PERSONS.id <= 3), income=PERSONS.income.mask(PERSONS.id <= 3, 20 * PERSONS.id + 10)
    )
    site = Site(tmp_path, ["age", "income", "rare"], frame=frame)
    assert "outweigh" in site.sums([-15, 0, 0.3, -12]) and not isinstance(site.sums([-1, 0, 0.02, 0.5]), str)


def test_a_curve_does_not_give_away_the_row_with_the_greatest_predictor(tmp_path):
    """The weights that pick that row out of the exact sums get nothing from a standing site's."""
    ages, richest = np.linspace(20, 90, 30), PERSONS.income.idxmax()
    chances = expit(-12 + 0.1 * ages + 0.1 * PERSONS.income.to_numpy()[:, None])
    weights = np.linalg.lstsq(chances * (1 - chances), 1.0 * (PERSONS.index == richest), rcond=1e-12)[0]

    def guess(policy):
        site = Site(tmp_path, ["age", "income", "sbp"], policy=policy)
        found = site.sums([-12, 0.1, 0.1, 0], values=ages.tolist())
        assert list(found.means) == pytest.approx(chances.sum(axis=0), rel=0.02)
        return weights @ found.gradients.reshape(len(ages), -1)[:, 3]

    assert guess(Policy()) == pytest.approx(PERSONS.sbp[richest], abs=0.5)
    assert abs(guess(STANDING) - PERSONS.sbp[richest]) > 100


def test_replies_are_judged_together_and_there_are_few(tmp_path):
    site, points = Site(tmp_path, ["age", "income"]), [[-6 + shift, 0.02, 0.08] for shift in range(5)]
    *others, last = map(site.sums, points)
    exact = sum(expit(points[3][0] + 0.02 * 40 + 0.08 * PERSONS.income))
    (tmp_path / "alone").mkdir()
    assert Site(tmp_path / "alone", ["age", "income"]).sums(points[3]).means[0] == pytest.approx(exact, rel=1e-13)
    assert others[-1].means[0] != pytest.approx(exact, rel=1e-13) and "more than 4 points" in last
    assert list(site.sums(points[3]).means) == list(others[-1].means)


@pytest.mark.parametrize(
    ("term", "varied"),
    [
        ("I(sbp + income * pmax(1 - abs(id - 7), 0) * pmax(age - 200, 0))", {"values": [50.0, 201.0]}),
        ("I(sbp + income * pmax(1 - abs(id - 7), 0) * sin(pi * age))", {"values": [], "has_slope": True}),
    ],
)
def test_a_term_that_aims_at_one_person_only_once_the_variable_changes_is_refused(tmp_path, term, varied):
    frame = PERSONS.assign(age=PERSONS.age.mask(PERSONS.id == 7, 30))
    assert "once the variable changes" in Site(tmp_path, ["age", term], frame=frame).sums([0, 0, 0], **varied)


def test_a_site_does_not_say_at_which_value_a_row_has_no_logarithm(tmp_path):
    refusal = Site(tmp_path, ["log(sbp - age)"]).sums([0, 0], values=[50.0, 110.0, 170.0])
    assert "undefined in some rows" in refusal and "110" not in refusal


def test_the_server_cannot_vary_another_column(tmp_path):
    site = Site(tmp_path, ["age", "income"])
    assert "the variable differs" in site.sums([0, 0, 0], variable="income")
    assert "the variable differs" in site.sums([0, 0, 0], is_weighted=False)
    assert "another column" in site.sums([0, 0, 0], column="income")
    assert "do not match" in site.sums([0, 0])


def test_a_mean_that_would_show_a_row_beside_the_fit_is_kept(tmp_path):
    frame = PERSONS.assign(age=PERSONS.age.mask(PERSONS.id == 7, 97))
    assert not Site(tmp_path, ["pmin(age, 89)"], frame=frame).ask(SumVariable()).powers.any()
    assert Site(tmp_path, ["pmin(age, 70)"], frame=frame).ask(SumVariable()).powers[1] == frame.age.sum()


def test_a_secure_sum_is_never_taken_without_one_site(tmp_path):
    """Neither where that site keeps the variable's moments, nor where it has a row with no slope."""
    frame = persons(180).assign(age=lambda f: f.age.mask(f.id == 8, 0), sbp=lambda f: f.sbp.mask(f.id == 7, 3000))
    sources = [Path(each) for each in write_sites(tmp_path, frame)]

    def effect(term, variable):
        job = LocalJob.load(study(f"hiv ~ {term}", variable) | {"privacy": {"secure_sums": True}})
        guarded = {path.stem: FileSource(path.stem, path, STANDING) for path in sources}
        return simulate_job(job, sources=guarded).analyses["effect"].result

    assert "do not tell its range" in effect("I(income * (sbp > 140))", "sbp").reason
    assert "site 'a': some term has no slope" in effect("sqrt(age)", "age").reason


SPLINE = "y ~ arm + sex + ns(age, knots = 55, Boundary.knots = c(35, 80))"


@pytest.mark.slow
def test_standing_sites_give_a_curve_within_a_hundredth_of_its_error(tmp_path):
    for name, frame in three_sites(patients(330)).items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    job = study(SPLINE, "age") | {"data": {"files": list(map(str, sorted(tmp_path.glob("*.csv"))))}}
    sources = {path.stem: FileSource(path.stem, path, STANDING) for path in tmp_path.glob("*.csv")}
    guarded = simulate_job(LocalJob.load(job), sources=sources).analyses["effect"].result.findings.estimates
    for own, exact in zip(guarded, starfed.simulate(job).analyses["effect"].estimates(), strict=True):
        expected = pytest.approx([exact["estimate"], exact["std_error"]], abs=0.01 * exact["std_error"])
        assert [own.estimate, own.std_error] == expected


@pytest.mark.slow
def test_on_a_hub_a_small_site_hides_in_the_total_and_each_site_approves_once(make_study):
    frame = patients(400)
    sites = {"east": frame[:200], "north": frame[200:394], "south": frame[394:]}
    hub_study = make_study(sites, approve="ask")
    certificates = {name: (hub_study.folder / "certs" / name / "cert.pem").read_bytes() for name in sites}
    for name in sites:
        peers = {
            other: fingerprint_of(load_certificates(own, "")[0]) for other, own in certificates.items() if other != name
        }
        hub_study.configure(name, {"pooled": True, "peers": peers}, approve="ask")
    with hub_study.start().analyst() as hub:
        id = hub.submit(study("y ~ sex + age", "sex") | {"privacy": {"secure_sums": True}})
        shown = hub_study.review("east", id)
        assert 'variable = "sex"' in shown and "predictions, summed over the rows" in shown
        hub_study.approve(id)
        result = hub.result(id)
    main, (_, _, difference, _) = result.analyses["main"].model, result.analyses["effect"].estimates()
    of_women = main["intercept"] + main["coefficients"]["age"] * frame.age
    assert difference["estimate"] == pytest.approx(
        (expit(of_women + main["coefficients"]["sex[m]"]) - expit(of_women)).mean()
    )


@pytest.mark.slow
def test_a_resumed_study_finds_the_margins_of_a_fit_that_it_has_kept(tmp_path):
    data = {"data": {"files": write_sites(tmp_path, patients(300))}, "privacy": {"secure_sums": True}}
    local = LocalJob.load(study("y ~ sex * poly(age, 2)", "sex") | data)
    first = over_grpc(local.job, local.sources(), tmp_path / "out")
    (tmp_path / "out" / "effect" / "result.json").unlink()
    again = over_grpc(local.job, local.sources(), tmp_path / "out")
    assert again.analyses["main"].result == first.analyses["main"].result
    assert again.analyses["effect"].result.rounds > first.analyses["effect"].result.rounds
    assert again.analyses["effect"].result.findings == first.analyses["effect"].result.findings
