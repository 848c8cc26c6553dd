"""The forms in which the server holds curvature, each against a plain matrix."""

import numpy as np
import pytest

from starfed_core.base.arrays import pack
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.moment_matrix import MomentMatrix
from starfed_core.maths.operator_metric import OperatorMetric
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DenseMetric
from starfed_core.maths.secants import SecantMatrix


def definite(size, rng):
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T / size


@pytest.mark.parametrize(("size", "density"), [(5, 1.0), (250, 1.0), (250, 0.01)])
def test_a_packed_matrix_multiplies_and_adds_like_a_plain_one(size, density):
    rng = np.random.default_rng(0)
    half = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
    matrix, x = half + half.T, rng.standard_normal(size)
    packed = PackedMatrix(pack(matrix))
    assert packed.times(x) == pytest.approx(matrix @ x)
    assert np.allclose(PackedMatrix.total([packed, packed], [1.0, 2.0]).dense(), 3 * matrix)


def test_secants_of_a_quadratic_give_its_matrix_after_a_step_for_each_dimension():
    rng = np.random.default_rng(0)
    matrix, learnt = definite(6, rng), SecantMatrix(MomentMatrix(np.ones(6), np.zeros(6)), 20, False)
    for move in rng.standard_normal((6, 6)):
        learnt.learn(move, matrix @ move)
        assert learnt.times(move) == pytest.approx(matrix @ move)
    assert np.allclose([learnt.times(unit) for unit in np.eye(6)], matrix)


@pytest.mark.parametrize(
    "model", [ModelSettings(l2=0.1), ModelSettings(l1=0.5), ModelSettings(constraint="nonnegative")], ids=str
)
def test_a_prox_step_by_products_alone_gains_nearly_all_that_the_exact_one_does(model):
    rng = np.random.default_rng(0)
    matrix, gradient, x = definite(30, rng), rng.standard_normal(30), rng.random(30)
    penalty = Penalty.of(model, np.arange(30) > 0)
    by_products = OperatorMetric(lambda v: matrix @ v, matrix.diagonal()).decrease(penalty, gradient, x)[0]
    assert by_products == pytest.approx(DenseMetric(matrix).decrease(penalty, gradient, x)[0], rel=1e-3)
