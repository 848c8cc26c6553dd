"""What the judge is told of a sum over sites. Each case stands just on either side of a wrong certificate."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from starfed_core.job.data_table import Selection
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families import family_of
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.operations.reports import ExtremeRows
from starfed_core.runtime.flow import at_once
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.by_rows import ILL_CONDITIONED, judge_totals
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED
from starfed_core.solvers.problems.finite_sum import Gathered
from starfed_core.solvers.problems.measurements import Measurements
from starfed_core.solvers.problems.totals import Totals

ROWS = 10_000
ORDINARY, WITH_OUTLIER = ExtremeRows(1.0, 0.0, 0.0), ExtremeRows(1.0, 0.0, 1.0)


class Scripted:
    """Two coefficients, at sites that can say no more than their totals and products with the Hessian."""

    is_stream = follows_paper = False
    has_separated_level, level_spans = None, list
    shared_setup = SimpleNamespace(text=Setup(selection=Selection(label="y"), model=ModelSettings()).text())
    smoothing, size, least_trusted, natural_start = None, 2, 0.0, np.zeros(2)

    def __init__(self, tolerance=1e-12, rows=ROWS, start=1e3, unit=0.25, **keys):
        self.settings, self.tolerance, self.units = ModelSettings(**keys), tolerance, np.full(2, unit)
        self.loss, self.penalty = family_of(self.settings), Penalty.of(self.settings, np.ones(2, bool))
        self.can_separate, self.is_quadratic, self.sites = self.loss.can_separate, self.loss.is_quadratic, self
        self.pooled = SimpleNamespace(
            rows=[rows],
            plan=SimpleNamespace(total_weight=rows, shape=None, outputs=1, further=0),
            second_moments=4 * self.units,
            label_spread=1.0,
            bounds_each_row=True,
            is_convex=True,
            has_rows=False,
            reference_curvature=None,
        )
        self.gathered, self.progress, self.rng = Gathered((start, start)), Progress(), np.random.default_rng(0)
        self.gathered.gram = np.diag(self.units)

    def all_can(self, operation):
        return False

    def summed(self, operation, phase):
        hessian = self.hessian if operation.point.any() else self.gathered.gram
        return at_once(SimpleNamespace(product=hessian @ operation.direction))

    def verdict(self, step, hessian=None, objective=0.5, extremes=ORDINARY, has_matrix=True):
        """Where the Newton step is `step` along the second coefficient."""
        self.hessian = hessian = np.diag(self.units) if hessian is None else hessian
        known, gradient = hessian if has_matrix else None, -hessian @ [0, step]
        found = Totals(np.ones(2), objective, gradient, known, hessian.diagonal(), extremes, None, None, None)
        with pytest.raises(StopIteration) as finished:
            next(judge_totals(self, found))
        return finished.value.value


@pytest.mark.parametrize(("loss", "variance"), [("logistic", 1.0), ("squared", 2e-6)])
def test_an_unpenalised_fit_is_certified_only_within_a_ten_thousandth_of_a_standard_error(loss, variance):
    error = np.sqrt(variance / (0.25 * ROWS))
    endings = [Scripted(loss=loss).verdict(each * error, objective=variance / 2).ending for each in (0.9e-4, 1.1e-4)]
    assert endings == [CERTIFIED, None]


def test_a_penalised_fit_is_held_to_its_gain_alone():
    assert Scripted(loss="squared", l2=1e-3).verdict(0.0).scale == pytest.approx(999.5)


@pytest.mark.parametrize(("residual", "is_exact"), [(0.0, True), (0.9e-4, True), (1.1e-4, False), (1e-2, False)])
def test_only_residuals_under_a_hundred_tolerances_of_the_spread_excuse_the_standard_errors(residual, is_exact):
    scale = Scripted(1e-6, loss="squared").verdict(0.0, objective=1e3 * residual**2).scale
    assert (scale == pytest.approx(1e3, rel=1e-3)) == is_exact


@pytest.mark.parametrize(
    ("extremes", "ending"), [(ORDINARY, CERTIFIED), (WITH_OUTLIER, None), (ExtremeRows(1.0, 0.0), None), (None, None)]
)
def test_a_row_that_may_be_nearly_saturated_must_have_come_to_rest(extremes, ending):
    """The step is under 1e-4 standard errors, but could move one row's predictor by 0.2."""
    problem = Scripted()
    problem.all_can = lambda operation: True
    problem.summed = lambda asked, phase: at_once(SimpleNamespace(moved=asked.most_move < 0.2, worsened=False))
    assert problem.verdict(2e-3, np.diag([0.25, 2e-7]), extremes=extremes).ending is ending


@pytest.mark.parametrize("follows_paper", [False, True])
@pytest.mark.parametrize("step", [0.0, 1e-3, 1e3])
def test_a_hessian_that_is_too_near_to_singular_certifies_nothing(follows_paper, step):
    """The papers' steps are let be while they are far off."""
    problem = Scripted(loss="squared", l2=1e-30)
    problem.least_trusted, problem.follows_paper = 1e-6, follows_paper
    found = problem.verdict(step, np.array([[1, 1 - 1e-9], [1 - 1e-9, 1]]) / 4)
    assert found.ending is (None if follows_paper and step > 1 else ILL_CONDITIONED) and found.gap >= 1


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize("extremes", [ExtremeRows(1.0, 1.0, 1.0), None], ids=["saturated", "unsaid"])
def test_without_a_matrix_a_coefficient_on_the_logistic_tail_is_not_certified(unit, extremes):
    """Its curvature has all but gone, and each Newton step still moves a row by 1."""
    for lost in (1e-9, 1e-11, 1e-13):
        problem, step = Scripted(1e-2, unit=unit), np.sqrt(0.25 / (unit * ROWS))
        for _ in range(3):
            verdict = problem.verdict(step, np.diag([unit, lost * unit]), extremes=extremes, has_matrix=False)
            assert verdict.gap < 1e-2 and verdict.ending in (None, PARTLY_SEPARATED)


@pytest.mark.parametrize(
    ("is_definite", "share", "is_enough"), [(True, 0.9, True), (True, 1.1, False), (False, 0.1, False)]
)
def test_a_measured_curvature_rules_out_separation_only_as_far_as_it_bounds_each_row(is_definite, share, is_enough):
    """The Hessian is at least `least` times its diagonal, and the Gram matrix at most twice its own."""
    problem, least, diagonal, asked = Scripted(1e-2, unit=50.0), 0.1, np.array([50, 0.5]), []
    problem.summed = lambda *request: asked.append(request) or Scripted.summed(problem, *request)
    problem.gathered.measurements = Measurements(
        least_curvature=least, is_definite=is_definite, point=np.ones(2), coordinates=np.ones(2, bool)
    )
    gap = share * 0.5**2 * (0.25 * least * 0.01 / 2) / ROWS
    verdict = problem.verdict(np.sqrt(gap * least / 0.5), np.diag(diagonal), extremes=None, has_matrix=False)
    assert (verdict.ending is CERTIFIED and not asked) == is_enough


def test_a_site_that_does_not_say_is_taken_to_have_a_saturated_row():
    def ending(extremes):
        problem = Scripted(1e-2)
        problem.gathered.measurements = Measurements(
            least_curvature=1.0, point=np.ones(2), coordinates=np.ones(2, bool)
        )
        return problem.verdict(1e-3, np.diag([0.25, 1e-15]), extremes=extremes, has_matrix=False).ending

    assert (ending(None), ending(ExtremeRows(1.0, 0.0))) == (PARTLY_SEPARATED, CERTIFIED)


def test_a_label_far_from_zero_does_not_make_a_fit_count_as_exact():
    problem = Scripted(1e-6, loss="squared")
    problem.gathered.references = (1e12, 1e3)
    assert problem.verdict(0.0, objective=0.5).scale == pytest.approx(100**2 / ROWS)


def test_a_curvature_that_was_measured_far_away_rules_out_no_separation():
    problem = Scripted(1e-2)
    problem.gathered.measurements = Measurements(
        least_curvature=1.0, is_definite=True, point=np.full(2, -50.0), coordinates=np.ones(2, bool)
    )
    hessian = np.array([[1, 1 - 1e-15], [1 - 1e-15, 1]]) / 4
    assert problem.verdict(0.0, hessian, extremes=None, has_matrix=False).ending is PARTLY_SEPARATED


@pytest.mark.parametrize(("link", "ending"), [("logit", CERTIFIED), ("probit", None)])
def test_a_link_with_a_shorter_tail_step_lets_a_row_move_less(link, ending):
    problem = Scripted(1e-2, link=link)
    problem.all_can = lambda operation: True
    problem.summed = lambda asked, phase: at_once(SimpleNamespace(moved=asked.most_move < 0.2, worsened=False))
    assert problem.verdict(2e-3).ending is ending


@pytest.mark.parametrize("has_reference", [False, True])
def test_curvature_that_vanishes_in_all_directions_at_once_is_judged_against_a_reference(has_reference):
    problem = Scripted(1e-2)
    problem.pooled.reference_curvature = np.eye(2) / 4 if has_reference else None
    assert problem.verdict(1.0, np.eye(2) * 1e-12).ending is (PARTLY_SEPARATED if has_reference else None)


def first_direction(diagonal, gradient, extremes, **keys):
    """That of the first product with a Hessian, among many coefficients."""
    problem, size = Scripted(1e-2, **keys), len(diagonal)
    problem.size, problem.units, problem.natural_start = size, diagonal, np.zeros(size)
    problem.penalty = Penalty.of(problem.settings, np.ones(size, bool))
    problem.summed = lambda operation, phase: iter([operation.direction])
    return next(judge_totals(problem, Totals(np.ones(size), 0.5, gradient, None, diagonal, extremes, None, None, None)))


@pytest.mark.parametrize(
    ("slope", "extremes", "l2"),
    [(1e-6, ORDINARY, 0.0), (1e-3, ORDINARY, 1e-3), (0.0, None, 0.0)],
    ids=["least curvature", "with a weak penalty", "separation"],
)
def test_a_random_start_is_normal_in_the_columns_own_units(slope, extremes, l2):
    """The chance of missing a direction rests on that."""
    diagonal = np.geomspace(1e-6, 1e6, 2000)
    start = first_direction(diagonal, slope * np.sqrt(diagonal) - l2, extremes, l2=l2) * np.sqrt(diagonal + l2)
    assert stats.kstest(start / start.std(), "norm").pvalue > 0.01
