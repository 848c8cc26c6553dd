"""The directions that move one level's rows alone, against a design matrix that is built here."""

import numpy as np
import pytest

from starfed_core.design.level_spans import level_spans
from starfed_core.protocol.documents import Basis, Design, Factor, Plan

RNG = np.random.default_rng(0)
LEVEL, U, V = RNG.integers(3, size=60), RNG.normal(50, 1e-2, 60), RNG.normal(0, 1e3, 60)
DUMMIES = np.eye(3)[LEVEL]
G, OF_U, OF_V = Factor(column="g", levels=list("abc")), Factor(column="u"), Factor(column="v")
CROSSED = [[G], [OF_U], [OF_V], [G, OF_U]], np.column_stack([DUMMIES[:, 1:], U, V, DUMMIES[:, 1:] * U[:, None]])
NESTED = [[G], [G.model_copy(update={"first": 0}), OF_U]], np.column_stack([DUMMIES[:, 1:], DUMMIES * U[:, None]])


def plan_and_matrix(terms, raw, **keys):
    center, scale = raw.mean(axis=0), raw.std(axis=0)
    plan = Plan(design=Design(terms=terms), intercept=True, center=center.tolist(), scale=scale.tolist(), **keys)
    return plan, np.column_stack([np.ones(len(raw)), (raw - center) / scale])


@pytest.mark.parametrize("design", [CROSSED, NESTED], ids=["crossed", "nested"])
def test_each_level_gets_its_indicator_and_its_own_slope(design):
    plan, matrix = plan_and_matrix(*design)
    for span, rows in zip(level_spans(plan, []), DUMMIES.T, strict=True):
        assert matrix @ span == pytest.approx(np.column_stack([rows, rows * U]), abs=1e-9)


def test_a_level_whose_slope_needs_a_dropped_column_has_none():
    plan, matrix = plan_and_matrix(*CROSSED, basis=Basis(dropped=[6]))
    (span,) = level_spans(plan, [])
    assert matrix[:, :6] @ span[:, 1] == pytest.approx(DUMMIES[:, 1] * U, abs=1e-9)


def test_a_product_of_numbers_has_levels_only_if_one_is_an_indicator():
    is_a = DUMMIES[:, 0]
    plan, matrix = plan_and_matrix([[OF_V], [OF_U], [OF_V, OF_U]], np.column_stack([is_a, U, is_a * U]))
    assert level_spans(plan, []) == []
    shifts = np.column_stack([matrix @ span[:, 0] for span in level_spans(plan, [OF_V.variable])])
    assert shifts == pytest.approx(np.column_stack([1 - is_a, is_a]), abs=1e-9)
