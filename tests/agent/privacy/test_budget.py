"""Private fits: the sensitivity, the accounting, the lifetime budget, and how near the answer is."""

import json
import math
import random

import dp_accounting
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import starfed
from processes import wait_until
from starfed import InputError
from starfed_agent.privacy import budget
from starfed_agent.privacy.budget import Account
from starfed_agent.privacy.clipped import ClippedRegression
from starfed_core.base.errors import BadMessage
from starfed_core.job.tables import Privacy
from starfed_core.maths.concentrated import rho_of
from starfed_core.maths.families import FAMILIES
from starfed_core.protocol.operations.noisy import (
    GREATEST_CLIP,
    LEAST_CLIP,
    IntegerSums,
    NoisyGradient,
    NoisyMatrix,
    NoisyMoments,
)
from starfed_proto import codec
from study import patients, three_sites
from support import cli, write_job, write_sites

FRAME = patients(30_000)
DECLARED = {
    "bounds": {"age": [30, 85], "dose": [0, 600], "score": [20, 80]},
    "levels": {"y": [0, 1], "arm": ["high", "low", "placebo"], "sex": ["f", "m"]},
}
SUMS = IntegerSums(np.zeros(3, np.int64), 1000.0, 1.0)


def private(formula="y ~ age + dose + arm", epsilon=1.0, **tables):
    return {"data": DECLARED | {"formula": formula}, "privacy": {"epsilon": epsilon}} | tables


def with_files(job, files):
    return job | {"data": job["data"] | {"files": files}}


@pytest.fixture
def files(tmp_path):
    return write_sites(tmp_path, FRAME)


@pytest.fixture
def seeded_noise(monkeypatch):
    """NumPy's, of the size that OpenDP was asked for, so that a test of the estimates cannot fail by chance."""
    rng, gaussian = np.random.default_rng(0), budget.gaussian

    class Seeded:
        def __init__(self, sensitivity, rho):
            self.map, self._scale = gaussian(sensitivity, rho).map, sensitivity / math.sqrt(2 * rho)

        def __call__(self, values):
            return values + rng.normal(0, self._scale, len(values))

    monkeypatch.setattr(budget, "confirmed_rho", rho_of)
    monkeypatch.setattr(budget, "gaussian", Seeded)


WILD = st.floats() | st.floats(-2, 2) | st.sampled_from([1.0, -1.0])


@settings(max_examples=150)
@given(
    st.sampled_from(["logistic", "squared"]),
    st.lists(WILD, min_size=9, max_size=9),
    st.integers(1, 4),
    st.integers(0, 20),
    WILD | st.floats(LEAST_CLIP, GREATEST_CLIP),
)
@np.errstate(all="ignore")
def test_one_row_never_moves_a_release_by_more_than_its_sensitivity(loss, numbers, terms, place, clip):
    rng, x = np.random.default_rng(place), np.nan_to_num(numbers[4:8])
    rows, labels = np.column_stack([np.ones(20), rng.normal(0, 2, (20, 3))]), rng.integers(0, 2, 20) * 1.0
    more = np.insert(rows, place, [1.0, *numbers[:3]], axis=0), np.insert(labels, place, numbers[8])
    without, added = (
        ClippedRegression(*each, FAMILIES[loss](), math.sqrt(1 + terms)) for each in ((rows, labels), more)
    )
    releases = [NoisyMatrix(x, 0.1), NoisyMoments(x, 0.1), NoisyMoments(x, 0.1, True), NoisyGradient(x, 0.1, clip)]
    if not LEAST_CLIP <= clip <= GREATEST_CLIP:
        with pytest.raises(BadMessage, match="clip is out of range"):
            releases.pop().sums(added)
    for release in releases:
        before, after = release.sums(without), release.sums(added)
        assert sum(int(each) ** 2 for each in after.values - before.values) <= after.sensitivity**2
        assert len(after.values) == release.length()


def test_a_short_clip_does_not_bias_a_rare_outcome():
    rows, labels = np.ones((100, 1)), 1.0 * (np.arange(100) < 5)
    sums = ClippedRegression(rows, labels, FAMILIES["logistic"](), 1.0).gradient(np.array([math.log(5 / 95)]), 0.4)
    assert sums.values * sums.unit == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("epsilon", "delta", "tables"),
    [
        (1.0, 1e-6, {}),
        (0.1, 1e-9, {"method": {"curvature": "none"}}),
        (8.0, 1e-5, {"formula": "score ~ age + arm", "model": {"loss": "squared"}}),
    ],
)
def test_an_independent_accountant_agrees_with_all_that_was_released(tmp_path, monkeypatch, epsilon, delta, tables):
    from opendp import measurements

    scales, sensitivities, replies = [], [], []
    make, release, encode = measurements.make_gaussian, Account.release, codec.encode_reply
    budget.confirmed_rho(epsilon, delta)
    monkeypatch.setattr(
        measurements, "make_gaussian", lambda *space, scale: (scales.append(scale), make(*space, scale=scale))[1]
    )
    monkeypatch.setattr(
        Account, "release", lambda *given: (sensitivities.append(given[-1].sensitivity), release(*given))[1]
    )
    monkeypatch.setattr(codec, "encode_reply", lambda reply: (replies.append(reply), encode(reply))[1])
    job = private(**tables) | {"privacy": {"epsilon": epsilon, "delta": delta}}
    result = starfed.simulate(with_files(job, write_sites(tmp_path, FRAME[:300], 1)))
    assert result.status == "private" and not result.converged and result.details["privacy"]["epsilon"] == epsilon
    assert json.loads(replies[0].document) == {"kind": "table"} and len(replies) == 1 + len(scales)
    accountant = dp_accounting.rdp.RdpAccountant(list(np.geomspace(1.5, 2000, 600)))
    for scale, sensitivity in zip(scales, sensitivities, strict=True):
        accountant.compose(dp_accounting.GaussianDpEvent(scale / sensitivity))
    assert 0.999 * epsilon < accountant.get_epsilon(delta) < 1.0001 * epsilon


def test_the_noise_has_its_stated_size_and_does_not_follow_the_seed():
    sums, privacy = IntegerSums(np.zeros(20_000, np.int64), 1000.0, 0.5), Privacy(epsilon=1.0)
    first, second = (Account().release("job", privacy, b"", 0.25, sums) for _ in range(2))
    assert first.std() == pytest.approx(500 / math.sqrt(0.5 * rho_of(1.0, 1e-6)), rel=0.04)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05


def test_a_crash_at_any_write_never_lets_a_site_overspend(tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    rng, write, privacy, left = random.Random(0), budget.write_sealed, Privacy(epsilon=1.0), {}

    def dying(*arguments):
        moment = rng.choice(["before", "after", None])
        if moment != "before":
            write(*arguments)
        if moment:
            raise Killed

    monkeypatch.setattr(budget, "write_sealed", dying)
    for _ in range(150):
        job, request = f"job {rng.randrange(6)}", bytes([rng.randrange(6)])
        try:
            values = Account(tmp_path, Privacy(epsilon=1.5)).release(job, privacy, request, 0.25, SUMS)
        except Killed, InputError:
            continue
        left[values.tobytes()] = job
    spent = 0.25 * rho_of(1.0, 1e-6) * len(left)
    assert 0.5 * rho_of(1.5, 1e-6) < spent <= Account(tmp_path).spent() * (1 + 1e-8) <= rho_of(1.5, 1e-6)
    assert max(map(list(left.values()).count, left.values())) <= 4
    next((tmp_path / "budget").iterdir()).write_text("")
    with pytest.raises(InputError, match="account is damaged"):
        Account(tmp_path)


@pytest.mark.slow
def test_a_killed_site_and_hub_finish_the_job_for_one_charge_and_the_budget_then_runs_out(make_study, processes):
    study = make_study(three_sites(FRAME[:900]), approve="ask", rules={"epsilon": 1.2})
    site, job = processes.starfed("site", study.site_file("east")), private(method={"curvature": "none"})
    with study.start("hub", "north", "south").analyst() as hub:
        id = hub.submit(job | {"privacy": {"epsilon": 1.0, "secure_sums": True}})
        assert "total from 0 to 1 of its lifetime budget of 1.2" in study.review("east", id)
        study.approve(id)
        wait_until(lambda: len(list((study.state("east") / "budget").glob("*.release"))) > 5)
        site.kill()
        site.wait()
        study.stop("hub")
        study.start("hub", "east")
        assert hub.result(id).status == "private"
        assert Account(study.state("east")).spent() == pytest.approx(rho_of(1.0, 1e-6), rel=1e-6)
        for ask, tables, says in (
            (hub.run, job, r"overspend .* room for an epsilon of 0\.6"),
            (hub.run, {"data": {"formula": "y ~ age"}}, "gives no exact answer"),
            (hub.describe, {}, "gives no exact answer"),
        ):
            with pytest.raises(InputError, match=says):
                ask(tables)
    assert {kind for each in study.audit("east") for kind in each.get("sent", [])} <= {
        "key",
        "noisy_gradient",
        "noisy_moments",
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "loss"), [("y ~ age + dose + arm", "logistic"), ("score ~ age * sex + dose", "squared")]
)
def test_the_margins_cover_the_exact_fit_and_shrink_with_the_noise(tmp_path, seeded_noise, formula, loss):
    frame = FRAME[:9000]
    clipped, files = (
        frame.assign(dose=frame.dose.clip(0, 600), score=frame.score.clip(20, 80)),
        write_sites(tmp_path, frame),
    )
    exact = (smf.logit(formula, clipped).fit(disp=0) if loss == "logistic" else smf.ols(formula, clipped).fit()).params
    widths, inside = [], []
    for epsilon in (1, 1, 1, 1, 1, 1, 100):
        model = starfed.simulate(with_files(private(formula, epsilon, model={"loss": loss}), files)).model
        found, margins = {"intercept": model["intercept"]} | model["coefficients"], model["privacy"]["margins"]
        names = {name: name.replace("[T.", "[").replace("Intercept", "intercept") for name in exact.index}
        inside += [abs(found[own] - exact[name]) <= margins[own] for name, own in names.items()]
        widths.append(margins["age"])
    assert np.mean(inside) >= 0.85 and widths[-1] < widths[0] / 20 and widths[0] < abs(exact.age)


def test_least_squares_clips_at_the_residuals_and_not_at_the_bounds(tmp_path, seeded_noise):
    def slope(frame, epsilon):
        job = private("score ~ age", epsilon, model={"loss": "squared"})
        return starfed.simulate(with_files(job, write_sites(tmp_path, frame, 1))).model["coefficients"]["age"]

    frame = FRAME[:3000]
    narrow = frame.assign(score=40 + 0.2 * frame.age + frame.smoker)
    # Clipped at half the label's range, the slope's noise would have a standard deviation of 0.02.
    # About one run in five takes the histogram's noise for far rows, and keeps a longer clip.
    assert np.median([abs(slope(narrow, 0.5) - 0.2) for _ in range(5)]) < 0.003
    skewed = frame.assign(score=np.where(frame.dose > 400, 80, 20) + 0.0)
    exact = smf.ols("score ~ age", skewed).fit()
    assert slope(skewed, 1e4) == pytest.approx(exact.params.age, abs=0.05 * exact.bse.age)


def test_the_outputs_say_what_was_spent_and_give_no_p_values(tmp_path, files):
    finished = cli("simulate", write_job(tmp_path, with_files(private(), files)), "--out", tmp_path / "out")
    assert finished.code == 0 and "private: each site spent epsilon 1 at delta 1e-06" in finished.err
    model = json.loads((tmp_path / "out" / "model.json").read_text())
    assert (
        finished.out.split()[:4] == ["term", "estimate", "noise,", "95%"]
        and not {"inference", "standard_errors"} & model.keys()
    )
    assert "how far the noise" in (tmp_path / "out" / "report.html").read_text()
    (tmp_path / "new.csv").write_text("age,dose,arm\n85,600,low\n200,9000,low\n")
    _, at_bounds, beyond = cli("predict", tmp_path / "out", tmp_path / "new.csv").out.splitlines()
    assert at_bounds == beyond


def test_one_odd_row_changes_no_answer_into_a_refusal(tmp_path, make_study):
    frame = FRAME[:4].assign(arm=["secret", "low", "low", "low"], age=[40, None, 1e12, 50])
    with make_study({"a": frame}).start().analyst() as hub:
        result = hub.run(private())
    assert result.status == "private" and "noise swamps" in result.details["notes"][0]


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"data": DECLARED | {"formula": "y ~ visits"}}, "column 'visits' has no data.bounds"),
        ({"data": DECLARED | {"formula": "smoker ~ age"}}, "the label 'smoker' needs its two classes"),
        ({"data": DECLARED | {"formula": "y ~ log(dose)"}}, "not finite over all of the bounds of 'dose'"),
        ({"data": DECLARED | {"label": "y"}}, "column 'smoker', 'visits' has no data.bounds"),
        ({"data": DECLARED | {"formula": "y ~ age", "holdout": 0.2}}, "does not go with data.holdout"),
        ({"model": {"loss": "poisson"}}, "the loss is logistic or squared"),
        ({"method": {"name": "newton"}}, "has its own"),
    ],
)
def test_what_a_private_fit_lacks_is_named(tmp_path, change, says):
    with pytest.raises(InputError, match=says):
        starfed.simulate(with_files(private() | change, write_sites(tmp_path, FRAME[:90])))


@pytest.mark.slow
def test_bench_plots_accuracy_against_epsilon(tmp_path):
    write_job(tmp_path, with_files(private(), write_sites(tmp_path, FRAME[:3000])))
    FRAME[-2000:].to_csv(tmp_path / "test.csv", index=False)
    (tmp_path / "bench.toml").write_text(
        'epsilons = [0.01, 1000]\nrepeats = 1\n[cases.own]\njob = "job.toml"\ntest_file = "test.csv"'
    )
    assert cli("bench", tmp_path / "bench.toml", "--out", tmp_path / "out", "--workers", 1).code == 0
    exact, _, loose = (
        float(line.split(",")[3]) for line in (tmp_path / "out" / "results.csv").read_text().splitlines()[1:]
    )
    pooled = smf.logit("y ~ age + dose + arm", FRAME[:3000]).fit(disp=0).predict(FRAME[-2000:])
    assert exact == pytest.approx(((pooled > 0.5) == FRAME.y[-2000:]).mean()) and loose == pytest.approx(
        exact, abs=0.01
    )
    assert "median held-out accuracy against epsilon" in (tmp_path / "out" / "report.html").read_text()
