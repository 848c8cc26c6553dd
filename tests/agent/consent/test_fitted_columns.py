"""A standing site judges `fitted()` when its coefficients arrive, whichever the server chooses."""

import numpy as np
import pytest
from offline_site import Site

from starfed_agent.consent.review_text import brief_lines
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.service.caseload import Caseload
from starfed_agent.sources.site_file import SiteFile
from starfed_core.protocol.documents import Design, Factor
from starfed_core.protocol.envelope import Request
from starfed_core.protocol.operations.describing import Describe
from starfed_core.protocol.operations.tabulating import Tabulate
from starfed_core.protocol.predictor import Predictor
from starfed_core.study.planning import analyses_of
from study import persons

FRAME = persons(120).assign(arm=lambda f: f.id % 2, bmi=np.random.default_rng(1).normal(26, 4, 120).round(2))
INCOMES = np.sort(FRAME.income)[::-1]
PS = {"data": {"formula": "arm ~ income + bmi + ward"}}
IPW = {"formula": "hiv ~ arm", "weights": "ifelse(arm == 1, 1 / fitted(ps), 1 / (1 - fitted(ps)))"}
TERM, TRIMMED = {"formula": "hiv ~ sbp + fitted(ps)"}, {"formula": "hiv ~ sbp", "where": "fitted(ps) < 0.5"}


def predictor(intercept=0.0, levels=("a", "b", "c"), **slopes):
    terms = [[Factor(column=name)] for name in slopes] + [[Factor(column="ward", levels=list(levels))]]
    coefficients = [*slopes.values(), *[0.0] * (len(levels) - 1)]
    return Predictor(design=Design(terms=terms), intercept=intercept, coefficients=coefficients)


def richest(count):
    """It is 1 for so many rows, and 0 for the others."""
    return predictor(-100 * INCOMES[count - 1 : count + 1].mean(), income=100.0)


HONEST = predictor(-2.0, income=1e-5, bmi=0.06)


class Running:
    """A study that a site has taken, and a server that asks for its descriptions."""

    def __init__(self, site, **analyses):
        tables = {
            "analyses": {"ps": PS}
            | {name: each if "kind" in each else {"data": each} for name, each in analyses.items()}
        }
        self.site, self.offer, self._analyses = site, site.offer(tables), analyses_of(LocalJob.load(tables).job)
        if site.state(self.offer) == "waiting":
            site.decide(self.offer)
        self.restart()

    def restart(self):
        self.caseload = Caseload(SiteFile.load(self.site.folder / "east.toml"))
        self.job = self.caseload.begin(self.offer, None)

    def refusal(self, name, coefficients):
        setup = self._analyses[name].manifest(False).setup
        part = (Tabulate() if setup.purpose == "table" else Describe()).request()
        selection = setup.selection.with_predictors({"ps": coefficients.text()} if coefficients else {})
        part.setup = setup.model_copy(update={"selection": selection}).text()
        reply = self.job.answer(Request(bundle={name: part}, underway=[name])).bundle[name]
        assert bool(reply.refusal) != bool(reply.document)
        return reply.refusal


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, frame=FRAME)


def test_a_review_shows_the_columns_behind_it_and_finds_no_fault_that_coefficients_might_not_bring(tmp_path):
    site = Site(tmp_path, "ask", FRAME, columns=[name for name in FRAME if name != "days"])
    banded = {"formula": "hiv ~ arm * cut(fitted(ps), c(0, 0.4, 0.6, 1))", "where": "age > 40 & fitted(ps) > 0.1"}
    analyses = {"ps": PS, "weighted": {"data": IPW}, "banded": {"data": banded}}
    analyses |= {"stay": {"data": {"formula": "arm ~ days"}}, "other": {"data": {"formula": "hiv ~ fitted(stay)"}}}
    review = site.case({"analyses": analyses}).review
    banded, other, _, _, weighted = sorted(review.analyses, key=lambda each: each.name)
    assert set(weighted.columns) == {"hiv", "arm", "income", "bmi", "ward"} and not weighted.refusal + banded.refusal
    assert banded.rows.usable == (FRAME.age > 40).sum() and "'days', which this site does not offer" in other.refusal
    assert "prediction by the analysis 'ps', from 'income', 'bmi', 'ward'" in "\n".join(brief_lines(review))


@pytest.mark.parametrize(
    ("data", "coefficients"),
    [
        (TERM, richest(1)),
        (TERM, richest(2)),
        (IPW | {"weights": "1 + fitted(ps)"}, richest(1)),
        (IPW | {"weights": "fitted(ps) + 1e-9"}, richest(3)),
        (IPW | {"weights": "1 + fitted(ps)"}, richest(4)),
        (IPW, predictor(-INCOMES[0] / 100 + 20, income=0.01)),
        ({"formula": "hiv ~ offset(fitted(ps))"}, richest(1)),
        ({"formula": "hiv ~ I(fitted(ps) > 0.5)"}, richest(2)),
        ({"formula": "hiv ~ I(sbp + days * fitted(ps))"}, richest(1)),
        (TRIMMED, richest(1)),
        (TRIMMED, richest(118)),
    ],
)
def test_coefficients_that_single_out_a_few_rows_are_refused_and_others_are_not(site, data, coefficients):
    study = Running(site, main=data)
    assert study.refusal("main", coefficients) and not study.refusal("main", HONEST)


@pytest.mark.parametrize(
    ("coefficients", "says"),
    [
        (None, "lacks the coefficients"),
        (predictor(days=1.0), "terms that the job does not name"),
        (Predictor(design=Design(terms=[[Factor(column="bmi", levels=["26", "27"])]]), coefficients=[1]), "numbers"),
    ],
)
def test_the_server_chooses_only_coefficients(site, coefficients, says):
    assert says in Running(site, main=TERM).refusal("main", coefficients)


@pytest.mark.parametrize("data", [TERM, TRIMMED], ids=["values", "rows"])
@pytest.mark.parametrize("second", ["the same analysis", "another analysis", "another job"])
def test_two_sets_of_coefficients_may_not_differ_by_a_row_even_after_a_restart(site, data, second):
    study = Running(site, main=data, other=data)
    assert not study.refusal("main", richest(60))
    study = Running(site, later=data) if second == "another job" else study
    study.restart()
    name = {"the same analysis": "main", "another analysis": "other", "another job": "later"}[second]
    assert "could show fewer than 3 rows" in study.refusal(name, richest(61))
    assert not study.refusal(name, richest(30))


@pytest.mark.parametrize(("data", "plain"), [(TERM, "hiv ~ I(income > {})"), (TRIMMED, None)], ids=["values", "rows"])
def test_it_is_compared_with_earlier_and_later_jobs_that_have_no_such_column(site, data, plain):
    def job(richer):
        cut = INCOMES[richer]
        return {
            "data": {"formula": plain.format(cut)} if plain else {"formula": "hiv ~ sbp", "where": f"income <= {cut}"}
        }

    assert site.run(job(30)) == "accepted"
    study = Running(site, main=data)
    assert study.refusal("main", richest(31)) and not study.refusal("main", richest(60))
    site.restart()
    assert site.run(job(61)) == "waiting" and site.run(job(80)) == "accepted"


def test_a_weak_term_may_move_a_row_across_a_threshold_but_no_number_may_rest_on_one_row(site):
    study = Running(site, rows=TRIMMED, number=TERM)
    assert not study.refusal("rows", predictor(-INCOMES[60] / 1e4, income=1e-4, bmi=1e-4))
    # It is 0 or 1 in every row but one, where it shows that person's BMI.
    assert study.refusal("number", predictor(-INCOMES[20], income=1.0, bmi=0.01))


def test_a_tables_weights_may_not_vary_in_just_one_row_of_an_arm(tmp_path):
    is_rich = FRAME.income > INCOMES[40]
    site = Site(
        tmp_path,
        frame=FRAME.assign(arm=FRAME.arm * (~is_rich | (FRAME.income == INCOMES[7])) | (FRAME.income == INCOMES[7])),
    )
    table = {"kind": "table", "columns": ["sbp", "sex"], "by": "arm", "data": {"weights": "1 + fitted(ps)"}}
    study = Running(site, main=table)
    assert "could show fewer than 3 rows" in study.refusal("main", richest(40))
    assert not study.refusal("main", HONEST)


def test_one_approval_covers_a_histogram_of_the_score_beside_those_of_its_columns_but_not_a_second(site):
    table = {"kind": "table", "columns": ["bmi", "fitted(ps)"], "by": "arm"}
    study = Running(site, before=table, after=table | {"data": {"weights": IPW["weights"]}})
    assert "histograms" in study.caseload.case(study.offer).warnings[0]
    assert not study.refusal("before", HONEST) and not study.refusal("after", HONEST)
    assert study.refusal("before", predictor(-2.0, income=1.01e-5, bmi=0.06))


def test_a_trimmed_table_is_compared_with_those_that_are_sent_and_not_with_its_own_review(site):
    table = {"kind": "table", "columns": ["sbp"], "by": "arm", "data": {"where": TRIMMED["where"]}}
    study = Running(site, before=table, after=table)
    assert not study.refusal("before", richest(30))
    assert study.refusal("after", richest(50)) and not study.refusal("after", richest(30))


def test_a_server_gets_few_guesses_and_few_sets_of_coefficients(site):
    study = Running(site, **dict.fromkeys("abcd", TERM))
    answers = [study.refusal("a", predictor(income=1e-5 * each, bmi=-0.02)) for each in range(1, 7)]
    assert not any(answers[:5]) and "5 times" in answers[5]
    assert all(study.refusal(name, richest(1)) for name in "bbcd")
    assert "takes no more" in study.refusal("d", HONEST) == study.refusal("d", richest(2))
    site.restart()
    assert site.run({"data": {"formula": "hiv ~ age"}}) == "waiting"
