"""The first reply gives a start, and few visits then give statsmodels' fit. A site may withhold it."""

import statistics
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize_scalar

import starfed
from benchmarks.ordinary_fits import OrdinaryFit
from exchanges import recording
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from starfed_core.analyses.registry import analysis_of
from starfed_core.answering.responder import Responder
from starfed_core.protocol.catalogue import OPERATION_NAMES
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.operations.first_reply import DescribeWithSums
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_simulation.world import World
from support import converged, fit, flat, make_data, weights_of, write_sites
from trial import TRIAL, job_over

FAMILIES = {"logistic": sm.families.Binomial, "poisson": sm.families.Poisson, "squared": sm.families.Gaussian}
MODEL = "died ~ arm * age + factor(grade)"


def pooled(problem):
    frame, (formula, *offset) = problem.frame, problem.formula.split(" + offset")
    options = {"offset": frame.o if offset else None, "var_weights": frame.w if problem.is_weighted else None}
    return smf.glm(formula, frame, family=FAMILIES[problem.loss](), **options).fit(tol=1e-13)


def visits(result):
    return result.details["visits"]


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "median", "most"), [("logistic", 5, 6), ("poisson", 5, 6), ("squared", 2, 2)])
def test_ordinary_fits_take_few_visits_and_are_the_pooled_ones(tmp_path, loss, median, most):
    counts = []
    for seed in range(8):
        problem = OrdinaryFit.draw(loss, seed)
        result, expected = converged(problem.job(tmp_path / "rows.csv")), pooled(problem)
        errors = np.array([*result.model["standard_errors"].values()])
        assert np.sort(flat(result.model) / errors) == pytest.approx(np.sort(expected.tvalues), rel=3e-5, abs=1e-6)
        assert np.sort(flat(result.model)) == pytest.approx(np.sort(expected.params), rel=1e-6)
        assert result.model["inference"]["null_deviance"] == pytest.approx(expected.null_deviance, rel=1e-9)
        counts.append(visits(result))
    assert statistics.median(counts) <= median and max(counts) <= most


@pytest.mark.parametrize(
    ("formula", "data", "model"),
    [
        ("days ~ 0 + arm:factor(grade) + x:age + offset(age)", {"weights": "grade"}, {}),
        ("days ~ arm * age", {"weights": "grade"}, {"l2": 1.0, "standardize": True}),
        ("days ~ site() * x + I(age^2)", {"holdout": 0.2}, {"inference": False}),
        ("days ~ .", {"exclude": ["entry", "exit"], "reference": {"arm": "placebo"}}, {"l1": 5.0, "l2": 0.1}),
    ],
)
def test_least_squares_is_solved_from_the_first_reply_whatever_levels_a_site_lacks(tmp_path, formula, data, model):
    frame = TRIAL.sort_values(["grade", "arm"]).assign(site=TRIAL.site.to_numpy())
    spelt = {"arm": lambda part: part.arm.str.upper()}
    job = job_over(tmp_path, formula, frame, model={"loss": "squared"} | model, data=data, west=spelt)
    result, slowly = converged(job), converged(job | {"method": {"name": "lbfgs" if "l1" not in model else "gem"}})
    assert flat(result.model) == pytest.approx(flat(slowly.model), rel=1e-4, abs=1e-6)
    assert visits(result) == 2 + ("holdout" in data)


def test_the_start_is_the_same_however_the_rows_are_dealt(tmp_path):
    def start(frame, folder):
        folder.mkdir()
        with recording() as exchanges:
            converged({"data": {"files": write_sites(folder, frame, 5), "formula": "ill ~ arm * age"}})
        return next(each.request.vector for each in exchanges if each.request.vector is not None)

    frame = TRIAL.assign(ill=np.where(TRIAL.died, "yes", "no"))
    by_label = start(frame.sort_values(["ill", "arm"]), tmp_path / "sorted")
    assert by_label == pytest.approx(start(frame, tmp_path / "mixed"), rel=1e-9) and by_label.all()


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_null_model_with_an_offset_costs_no_visit(tmp_path, link):
    with recording() as exchanges:
        result = converged(job_over(tmp_path, "died ~ arm + offset(x / 2 - 1)", model={"link": link}))

    def deviance(intercept):
        predictor = intercept + TRIAL.x / 2 - 1
        hazard = np.logaddexp(0, predictor) if link == "logit" else np.exp(predictor)
        return 2 * np.where(TRIAL.died, -np.log(-np.expm1(-hazard)), hazard).sum()

    assert result.model["inference"]["null_deviance"] == pytest.approx(minimize_scalar(deviance).fun, rel=1e-11)
    assert "null_model" not in {each.request.operation for each in exchanges}


def test_a_guess_that_overflows_is_drawn_back(tmp_path):
    rng = np.random.default_rng(0)
    frame = TRIAL.assign(size=np.exp(2.5 * rng.standard_normal(len(TRIAL))))
    frame["count"] = rng.poisson(1 + 300 * (frame["size"] == frame["size"].max()))
    with recording() as exchanges:
        result = converged(job_over(tmp_path, "count ~ size", frame, model={"loss": "poisson"}))
    expected = smf.glm("count ~ size", frame, family=sm.families.Poisson()).fit(tol=1e-13)
    assert flat(result.model) == pytest.approx(expected.params.to_numpy(), rel=1e-6)
    assert [each.request.operation for each in exchanges if each.agent == 0][1:3] == ["survey", "line"]


def played(job, policies=None, older=()):
    """The outputs, and the sites that sent sums with their descriptions."""
    local = LocalJob.load(job)
    sites = {
        name: FileSource(name, path, (policies or {}).get(name, Policy())) for name, (path, _) in local.files().items()
    }
    world = World(analysis_of(local.job, list(sites)), sites, Gate)
    for agent in older:
        world.agents[agent].version = ProtocolVersion.of_agent(OPERATION_NAMES - {DescribeWithSums.wire_name}, 3)
    with recording() as exchanges:
        outputs = world.run.outputs(world.play())
    assert outputs.result.status == "converged"
    return outputs, {world.run.names[each.agent] for each in exchanges if "products" in each.reply.vectors}


@pytest.mark.parametrize(
    ("policies", "older", "senders"),
    [
        ({"south": Policy(matrices=False)}, (), {"north", "west"}),
        ({}, (0,), {"south", "west"}),
        ({}, (0, 1, 2), set()),
    ],
)
def test_a_site_that_forbids_matrices_or_is_older_only_describes_itself(tmp_path, policies, older, senders):
    outputs, sent = played(job := job_over(tmp_path, MODEL), policies, older)
    assert sent == senders and flat(outputs.model.document()) == pytest.approx(flat(converged(job).model), abs=1e-4)


@pytest.mark.parametrize(
    "tables",
    [
        {"method": {"curvature": "none"}},
        {"method": {"steps": "paper", "max_rounds": 9}},
        {"method": {"name": "lbfgs"}},
        {"model": {"separation": "drop"}},
        {"privacy": {"secure_sums": True}},
        {"privacy": {"epsilon": 1.0, "delta": 1e-6}},
    ],
    ids=str,
)
def test_these_jobs_neither_ask_for_the_sums_nor_permit_them(tmp_path, tables):
    declared = {"bounds": {"age": [30, 90]}, "levels": {"died": ["0", "1"]}}
    job = job_over(tmp_path, "died ~ age", data=declared if "epsilon" in str(tables) else {}) | tables
    assert DescribeWithSums not in analysis_of(LocalJob.load(job).job).manifest(False).operations
    with recording() as exchanges:
        starfed.simulate(job)
    assert exchanges and DescribeWithSums.wire_name not in {each.request.operation for each in exchanges}


@pytest.mark.parametrize("method", [{"name": "newton"}, {"name": "lbfgs", "preconditioner": "hessian"}], ids=str)
def test_the_baselines_with_a_hessian_get_the_same_start(tmp_path, method):
    def start(method):
        with recording() as exchanges:
            converged(job_over(tmp_path, MODEL) | {"method": method})
        return exchanges[3].request.vector

    assert np.array_equal(start(method), start({})) and start({}).all()


def test_sites_that_come_and_go_are_visited_no_more_often(tmp_path):
    job = job_over(tmp_path, MODEL)
    daily = converged(job | {"faults": {"online_seconds": 3600, "every_seconds": 86400}})
    assert visits(daily) == visits(converged(job)) <= 5


@pytest.mark.parametrize(("most_terms", "sends"), [(6, True), (5.9, False)])
def test_sums_stay_at_a_site_with_too_few_rows_for_the_columns_that_they_span(tmp_path, most_terms, sends):
    """The six cells, which a count of the term's own coefficients would take for two."""
    job = LocalJob.load(job_over(tmp_path, "died ~ 0 + arm:factor(grade)"))
    site = FileSource("west", job.files()["west"][0], Policy(max_terms_per_row=most_terms / 60 + 1e-9))
    request = replace(DescribeWithSums(1000).request(), setup=Setup.of(job.job).text())
    reply = Responder("west", site, Gate(site)).answer(request)
    assert reply.document and ("products" in reply.vectors, "by_label" in reply.vectors) == (sends, sends)


def test_sites_that_forget_everything_between_visits_are_visited_no_more_often(monkeypatch):
    """Each request then comes with the set-up, as it does by files."""
    X, y = make_data(rows=900, features=17, raw=True)
    steady, answer, attach = fit(X, y), Responder.answer, SharedSetup.attach

    def attach_all(self, agent, request):
        self._held.clear()
        attach(self, agent, request)

    monkeypatch.setattr(SharedSetup, "attach", attach_all)
    monkeypatch.setattr(
        Responder, "answer", lambda self, asked: answer(Responder(self.name, self.source, Gate(self.source)), asked)
    )
    forgetful = fit(X, y, method={"max_rounds": 30})
    assert weights_of(forgetful) == pytest.approx(weights_of(steady), rel=1e-7)
    assert forgetful.result.visits == steady.result.visits <= 5
