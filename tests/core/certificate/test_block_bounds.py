"""A site's bound on its block, against the gap in closed form."""

import numpy as np
import pytest

from starfed_core.job.tables import ModelSettings
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.operations.blocks.check import block_bound
from starfed_core.protocol.operations.blocks.holding import Block, Cost
from support import converged, make_data, write_columns


def bound_at_one(model, quadratic, pull, curvature):
    cost = Cost(Penalty.of(model, np.ones(1, dtype=bool)), quadratic)
    return block_bound(Block(np.full((4, 1), 3.0), cost, print), np.ones(1), np.array([pull]), curvature)


def test_under_strong_convexity_it_is_the_squared_gradient_over_the_modulus():
    bound = bound_at_one(ModelSettings(l2=0.5), np.array([[2.0]]), pull=-1.5, curvature=1.0)
    assert (bound.gap, bound.kind) == (pytest.approx(1 / 2.5), "strong convexity")


def test_the_modulus_is_the_least_curvature_of_the_blocks_cost():
    quadratic, x = np.diag([1e-3, 10.0]), np.array([1.0, 0])
    block = Block(np.eye(2), Cost(Penalty.of(ModelSettings(), np.ones(2, dtype=bool)), quadratic), print)
    assert block_bound(block, x, np.zeros(2), 1.0).gap == pytest.approx(x @ quadratic @ x)


def test_otherwise_it_takes_a_share_of_the_columns_curvature():
    bound = bound_at_one(ModelSettings(), None, pull=1e-6, curvature=0.5)
    assert (bound.gap, bound.kind) == (pytest.approx(1e-12 / (1e-8 * 0.5 * 36)), "gradient")


@pytest.mark.parametrize(
    ("model", "kind"), [({"l2": 0.1}, "strong convexity"), ({"l1": 0.01}, "gradient"), ({}, "curvature")]
)
def test_a_fit_by_columns_says_what_its_certificate_rests_on(tmp_path, model, kind):
    assert (
        converged({"data": write_columns(tmp_path, *make_data()), "model": model}).details["certificate"]["kind"]
        == kind
    )
