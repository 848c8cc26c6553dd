"""Each piece of the certificate, on a quadratic whose answer is known."""

import itertools
import math
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from starfed_core.base import limits
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.gap_bounds import PROVEN, Bound, LocalModel, gap_scale
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.rounding import is_level, no_worse
from starfed_core.runtime.flow import at_once
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.lanczos import least_curvature
from starfed_core.solvers.certificate.probe import ProbeSpace, least_relative_curvature
from starfed_core.solvers.certificate.separation import EXISTS, PARTLY_SEPARATED, RowFacts, existence
from starfed_core.solvers.certificate.verdict import Evidence, Verdict, judge, judge_stationary, judge_with_shape
from starfed_core.solvers.problems.measurements import Measurements


def result_of(flow):
    with pytest.raises(StopIteration) as finished:
        next(flow)
    return finished.value.value


def model_of(gradient, diagonal=None, hessian=None, x=None, intercept=False, kink=False, **keys):
    size = len(gradient)
    penalty = Penalty.of(ModelSettings(**keys), np.arange(size) >= intercept)
    x, diagonal = np.zeros(size) if x is None else np.array(x), None if diagonal is None else np.array(diagonal)
    return LocalModel(penalty, x, np.array(gradient), hessian, diagonal, np.ones(size), kink)


@pytest.mark.parametrize(
    ("at_origin", "at_start", "scale"), [(900, 12, 2), (11, 12, 1), (900, 10, 0.01), (10, 10, 1e-11)]
)
def test_the_scale_is_the_gain_beyond_the_intercept(at_origin, at_start, scale):
    assert gap_scale(10, at_origin, at_start) == pytest.approx(scale, rel=1e-9, abs=0)


def test_with_a_matrix_the_bound_is_twice_the_gap():
    hessian, gradient = np.array([[2.0, 1], [1, 3]]), np.array([1.0, -2])
    bound = model_of(gradient, [2, 3], hessian, l2=0.5).bound()
    assert bound.gap == pytest.approx(gradient @ np.linalg.solve(hessian + 0.5 * np.eye(2), gradient))


def test_a_smoothed_folded_penalty_adds_its_slope_and_its_convex_curvature():
    model = model_of([1.0], [2.0], np.array([[2.0]]), x=[0.3], penalty="scad", l1=1.0, smoothing=0.16)
    assert model.bound().gap == pytest.approx((1 + 0.3 / 0.5) ** 2 / (2 + 0.16 / 0.5**3))


@pytest.mark.parametrize(
    "known", [{}, {"diagonal": [4.0, 9]}, {"diagonal": [4.0, 9], "hessian": np.eye(2), "kink": True}]
)
def test_strong_convexity_alone_bounds_the_gap_by_the_squared_gradient(known):
    model = model_of([3.0, 4], l2=0.5, **known)
    assert model.bound() == Bound(pytest.approx(25 / 0.5), PROVEN) and not model.needs_measuring


@pytest.mark.parametrize("spread", [1e-4, 0.1, 30.0])
def test_the_proven_bound_holds_for_a_column_that_copies_the_intercept(spread):
    """Only the penalty then curves the direction that trades one for the other."""
    hessian, l2 = 2 * np.outer([1, spread], [1, spread]), 0.01
    for angle in np.linspace(0, np.pi, 60):
        gradient = np.array([np.cos(angle), spread * np.sin(angle)])
        gap = gradient @ np.linalg.solve(hessian + np.diag([0, l2]), gradient) / 2
        bound = model_of(gradient, hessian.diagonal(), intercept=True, l2=l2).bound()
        assert bound.kind == PROVEN and gap <= bound.gap


@pytest.mark.parametrize("l2", [0, 1e-7])
def test_without_a_useful_penalty_the_bound_rests_on_the_measured_curvature(l2):
    model = model_of([3.0, 4], [100.0, 400], l2=l2)
    assert model.needs_measuring
    assert model.bound(0.01) == Bound(pytest.approx(9 / 1 + 16 / 4), "gradient")


def test_with_no_curvature_known_there_is_no_bound():
    assert model_of([1e-30]).bound().gap == math.inf
    assert model_of([1e-3], [0.0]).bound(1.0).gap >= 1


def test_a_coordinate_is_movable_unless_its_kink_holds_it():
    model = model_of([0.5, 1.5, -1.0], [1.0, 1, 1], x=[0.0, 0, 2], l1=1.0)
    assert list(model.movable()) == [False, True, True]


def test_only_rounding_counts_as_no_worse_or_level():
    for before in (-1e6, 1e-6):
        above = [before + share * abs(before) for share in (-1, 1e-15, 1e-12, 1e-10)]
        assert [no_worse(each, before) for each in above] == [True, True, False, False]
        assert [is_level(each, before) for each in above] == [False, True, True, False]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("share", [1.0, 1e-2, 2e-4])
def test_lanczos_finds_a_flat_direction_on_which_the_start_has_little_weight(share, weighted):
    spectrum = np.append(1e-5, np.linspace(0.5, 2, 400))
    start = 1e4 * np.append(share, np.ones(400)) * (np.sqrt(spectrum) if weighted else 1)
    found = result_of(least_curvature(lambda d: at_once(spectrum * d), at_once, start, len(start), weighted))
    assert 1e-5 / 6 <= found.curvature <= 1e-5


@pytest.mark.slow
@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_lanczos_misses_no_direction_that_has_just_over_a_hundred_millionth_of_its_expected_weight(size, weighted):
    """A weighted start has the least weight on the flattest directions, so those are the likeliest to be missed."""
    for bulk, flat in itertools.product((0.05, 0.2, 0.5), (2e-13, 1e-12, 1e-6, 1e-3, 0.02)):
        spectrum = np.append(flat, np.geomspace(bulk, 2, 5000))
        start = np.append(1.02e-4, np.ones(5000)) * (np.sqrt(spectrum) if weighted else size)
        found = result_of(least_curvature(partial(times, spectrum), at_once, start, len(start), weighted))
        assert found.curvature <= spectrum[0]


@pytest.mark.parametrize("rest", [[0.5, 2.0], np.geomspace(1e-2, 2, 300)], ids=["exhausted", "stopped early"])
@pytest.mark.parametrize("least", [0.0, 1e-2])
def test_lanczos_says_whether_it_left_out_a_direction_with_no_curvature(least, rest):
    spectrum = np.append(least, rest)
    found = result_of(least_curvature(partial(times, spectrum), at_once, np.ones(len(spectrum)), len(spectrum)))
    assert found.is_definite == (least > 0)


def times(spectrum, direction):
    return at_once(spectrum * direction)


class Diagonal(ProbeSpace):
    """G is `unit` times the identity, H is G times `curvatures`, and r is all ones."""

    def __init__(self, curvatures, unit=1.0):
        self.curvatures, self.unit, self.dimension = np.array(curvatures), unit, len(curvatures)

    def random_side(self):
        return at_once(np.full(self.dimension, self.unit))

    def precondition(self, residual):
        return at_once(residual)

    def hessian_times(self, direction):
        return at_once(self.unit * self.curvatures * direction)

    def squared_length(self, direction):
        return float(direction @ direction)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_probe_gives_a_tenth_of_the_least_curvature_or_zero_if_that_has_vanished(unit):
    rest = np.linspace(0.5, 1, 30)
    assert result_of(least_relative_curvature(Diagonal([1e-4, *rest], unit))) == pytest.approx(1e-5, rel=1e-3)
    assert result_of(least_relative_curvature(Diagonal([1e-8, *rest], unit))) == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert result_of(least_relative_curvature(Diagonal([1e-10, *rest], unit))) == 0
    assert result_of(least_relative_curvature(Diagonal([50.0], unit))) == 0.1


def rows_with(least_curvature=0.0, probed=(1.0,)):
    """100 rows, with a typical curvature of a quarter."""
    gram = np.eye(2) / 4
    return RowFacts(100, True, least_curvature, 0.25, lambda: at_once(gram), lambda: Diagonal(probed), Measurements())


@pytest.mark.parametrize(
    ("curvatures", "step", "ending"),
    [([1, 1], 0.024, EXISTS), ([1, 1], 0.049, EXISTS), ([1, 1], 0.051, None), ([1, 1e-10], 1, PARTLY_SEPARATED)],
)
def test_a_minimum_exists_if_the_newton_step_cannot_move_a_row_by_a_half(curvatures, step, ending):
    """A column with a mean square of 1 may hold a 10 in one of 100 rows."""
    model, bound = model_of([0.0, 0], curvatures, np.diag(curvatures) / 4), Bound(0, "curvature", np.array([0, step]))
    assert result_of(existence(rows_with(), model, bound, True)) is ending


@pytest.mark.parametrize(
    ("hessian", "step", "ending"), [(np.eye(2), 1000, None), (np.ones((2, 2)), 0, PARTLY_SEPARATED)]
)
def test_neither_a_long_step_nor_a_short_one_on_a_singular_hessian_shows_a_minimum(hessian, step, ending):
    model, bound = model_of([0.0, 0], [1, 1], hessian), Bound(0, "curvature", np.full(2, step))
    assert result_of(existence(rows_with(), model, bound, True)) is ending


@pytest.mark.parametrize(("least", "ending"), [(2e-14, PARTLY_SEPARATED), (2e-13, None)])
def test_curvature_has_vanished_at_a_billionth_of_the_largest(least, ending):
    curvatures, rows = [1e-4, least, 1e-6], replace(rows_with(), gram=lambda: at_once(np.eye(3)))
    model = model_of(np.zeros(3), curvatures, np.diag(curvatures))
    assert result_of(existence(rows, model, Bound(0, "curvature", np.ones(3)), True)) is ending


@pytest.mark.parametrize(("known", "probed", "least"), [(0.01, 1.0, 0.01), (0.0, 0.02, 0.1 * 0.02 * 0.25)])
def test_without_a_matrix_the_gap_must_be_small_against_the_least_curvature(known, probed, least):
    def ending(gap, may_certify=True):
        return result_of(existence(rows_with(known, [probed]), None, Bound(gap, "gradient"), may_certify))

    largest = 0.5**2 * least / 100
    assert (ending(0.99 * largest), ending(1.01 * largest), ending(0, may_certify=False)) == (EXISTS, None, None)


def test_a_family_with_a_shorter_tail_step_needs_a_smaller_gap():
    rows, largest = replace(rows_with(0.01), tail_step=0.1), (0.5 * 0.1) ** 2 * 0.01 / 100
    endings = [result_of(existence(rows, None, Bound(share * largest, "gradient"), True)) for share in (0.99, 1.01)]
    assert endings == [EXISTS, None]


@pytest.mark.parametrize("rows", [None, rows_with(1.0)], ids=["surely a minimum", "perhaps separated"])
@pytest.mark.parametrize(("gap", "ending"), [(4e-12, CERTIFIED), (4.1e-12, None)])
def test_the_tolerance_is_on_the_gap_over_its_scale(gap, ending, rows):
    evidence = Evidence(SimpleNamespace(objective=1.0), (5.0, 5.0), Bound(gap, "curvature", np.zeros(2)), None, rows)
    verdict = result_of(judge(evidence, 1e-12, Progress()))
    assert (verdict.gap, verdict.ending) == (gap / 4, ending)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("stated", [2, 2001], ids=["understated", "true"])
def test_a_weighted_start_misses_no_such_direction_at_any_scale_or_stated_dimension(unit, stated):
    for bulk, flat in [*itertools.product((0.05, 0.2), (1e-4, 1e-3)), *[(0.003, 1e-3)] * (unit < 1 and stated > 2)]:
        spectrum = min(unit, 1.0) * np.append(flat, np.geomspace(bulk, 2, 2000))
        weights = np.append(1.02e-4, np.full(2000, max(unit, 1.0) ** 0.5))
        found = result_of(least_curvature(partial(times, spectrum), at_once, weights * spectrum**0.5, stated, True))
        assert found.curvature <= spectrum[0]


def test_the_probe_goes_on_until_the_residual_is_small_for_each_direction():
    (space := Diagonal([1e-15, 1.0])).random_side = lambda: at_once(np.array([1.0, 1e4]))
    space.dimension = 10**8
    assert result_of(least_relative_curvature(space)) == 0


def test_a_probe_that_does_not_finish_shows_no_minimum():
    (space := Diagonal(np.geomspace(1e-3, 1, 20))).most_products = 2
    assert result_of(existence(replace(rows_with(), probe=lambda: space), None, Bound(1e-9, "gradient"), True)) is None


def test_a_weak_penalty_is_not_counted_twice_in_a_measured_curvature():
    """The least curvature is that of the loss and the penalty together, so here it is all there is."""
    assert model_of([1.0], [1.0], l2=1e-9).bound(2e-9).gap == pytest.approx(1 / 2e-9)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_slope_without_any_curvature_counts_alike_in_all_units(unit):
    model = replace(model_of([unit**0.5], [0.0]), units=np.array([unit]))
    assert model.bound(1.0).gap == pytest.approx(1e8)


def test_a_penalty_proves_nothing_of_further_parameters_that_it_leaves_free():
    model = model_of([1.0, 1.0], [1.0, 1.0], intercept=True, l2=1.0)
    with_blocks = replace(model, penalty=replace(model.penalty, has_free_blocks=True))
    assert [(each.needs_measuring, each.bound().kind) for each in (model, with_blocks)] == [
        (False, PROVEN),
        (True, "gradient"),
    ]


TOTALS = SimpleNamespace(point=np.zeros(1), objective=1.0)


def test_a_stationary_point_is_certified_within_a_hundred_thousandth_of_a_standard_error():
    near, far = (judge_stationary(TOTALS, each**2, 400.0, 1e-12) for each in (0.9e-5, 1.1e-5))
    assert (near.ending, far.ending) == (CERTIFIED, None)
    assert (far.scale, far.gap * far.scale) == pytest.approx((100**2 / 400, 1.1e-5**2 / 400), rel=1e-12, abs=0)


@pytest.mark.parametrize("information", [1e-4, 0.5, 1e6])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_further_parameter_must_be_as_near_its_best(information, sign):
    certified = Verdict(TOTALS, 0.0, 1.0, "curvature", CERTIFIED)
    scores = (sign * each * np.sqrt(information) for each in (0.9e-5, 1.1e-5))
    assert [judge_with_shape(certified, each, information, 1e-12).ending for each in scores] == [CERTIFIED, None]


@pytest.mark.parametrize(("score", "information"), [(2e-12, 1e-10), (0.0, 0.0), (0.0, -0.5), (1e-3, -0.5)])
def test_neither_a_flat_likelihood_nor_a_minimum_of_it_fixes_a_further_parameter(score, information):
    certified = Verdict(TOTALS, 0.0, 1.0, "curvature", CERTIFIED)
    assert judge_with_shape(certified, score, information, 1e-12).ending is None


def test_lanczos_takes_a_residual_for_rounding_only_against_the_curvature_that_it_has_seen():
    found = result_of(least_curvature(partial(times, np.array([1e-12, 1e-6])), at_once, np.array([2e-4, 1.0]), 2))
    assert found.curvature <= 1e-12


def test_lanczos_does_not_count_on_having_seen_every_direction_if_it_could_not_keep_them(monkeypatch):
    monkeypatch.setattr(limits, "MATRIX_BYTES", 0)
    spectrum = np.geomspace(1e-10, 2, 20)
    assert result_of(least_curvature(partial(times, spectrum), at_once, np.ones(20), 20)).curvature <= spectrum[0]
