"""Separated data are named in few passes, and their finite twins never are. A linear programme is the judge."""

from dataclasses import replace

import pytest

import starfed
from benchmarks.separated import KINDS, Separable
from benchmarks.visits import is_called_separated


def passes_if_named(folder, problem, **method):
    result = starfed.simulate(problem.job(folder / "rows.csv", **method))
    assert (is_called_separated(result), result.converged) == (problem.is_separated, not problem.is_separated)
    return result.details["visits"] if problem.is_separated else 0


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_named_within_fifteen_passes_and_its_twin_is_fitted(tmp_path, kind):
    named, twin = (passes_if_named(tmp_path, Separable.of_kind(kind, 0, spoilt)) for spoilt in (False, True))
    assert 0 < named <= 15 and twin <= 15


@pytest.mark.parametrize("formula", ["g + g:u + v", "rare * u + v", "common * u + v"])
@pytest.mark.parametrize("seed", [1, 5])
def test_a_level_that_its_own_slope_separates_is_named_however_it_is_coded(tmp_path, formula, seed):
    for spoilt in (False, True):
        problem = Separable.of_kind("within a level", seed, spoilt)
        is_rare = problem.frame.g == problem.frame.g.value_counts().index[-1]
        frame = problem.frame.assign(rare=1 * is_rare, common=1 * ~is_rare)
        result = starfed.simulate(replace(problem, frame=frame, formula=f"y ~ {formula}").job(tmp_path / "rows.csv"))
        assert (is_called_separated(result), result.converged) == (problem.is_separated, spoilt)
        assert spoilt or result.details["visits"] <= 12


def test_a_level_with_one_far_row_on_its_wrong_side_has_a_finite_fit(tmp_path):
    problem = Separable.of_kind("within a level", 1)
    frame = problem.frame.reset_index(drop=True)
    farthest = frame[frame.g == frame.g.value_counts().index[-1]].u.idxmax()
    frame.loc[farthest, "y"], frame["w"] = 0, 1 - (frame.index == farthest) * 0.99999
    problem = replace(problem, frame=frame, is_weighted=True)
    assert not problem.is_separated and starfed.simulate(problem.job(tmp_path / "rows.csv")).converged


@pytest.mark.parametrize("kind", ["complete", "level", "zero counts"])
def test_without_matrices_these_take_tens_of_passes(tmp_path, kind):
    assert 0 < passes_if_named(tmp_path, Separable.of_kind(kind, 0), curvature="none") <= 40


def test_without_matrices_a_fit_that_one_row_keeps_finite_is_not_called_separated(tmp_path):
    assert passes_if_named(tmp_path, Separable.of_kind("complete", 7, spoilt=True), curvature="none") == 0


@pytest.mark.slow
def test_without_matrices_a_separation_that_spoils_the_secants_is_still_named(tmp_path):
    assert passes_if_named(tmp_path, Separable.of_kind("within a level", 13), curvature="none")


@pytest.mark.slow
@pytest.mark.parametrize("method", [{}, {"name": "newton"}], ids=str)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seeds", [range(1, 3), pytest.param(range(3, 6), marks=pytest.mark.sweep)], ids=len)
def test_no_finite_fit_is_called_separated_nor_the_reverse(tmp_path, kind, method, seeds):
    problems = [Separable.of_kind(kind, seed, spoilt) for seed in seeds for spoilt in (False, True)]
    assert 0 < max(passes_if_named(tmp_path, each, **method) for each in problems) <= 15
