"""A measured curvature vouches only for points near its own, and for the coordinates that were then free."""

from types import SimpleNamespace

import numpy as np
import pytest

from starfed_core.job.tables import ModelSettings
from starfed_core.maths.penalties import Penalty
from starfed_core.runtime.flow import at_once
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.by_rows import judge_totals
from starfed_core.solvers.problems.finite_sum import Gathered
from starfed_core.solvers.problems.totals import Totals

TOLERANCE, SCALE = 1e-6, 400.0
ROUND, FLAT = np.eye(2), np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])
SLOPE = np.array([1e-4, -1e-4])
"""g' inverse(H) g / 2 is then 1e-8 if H is round and 1e-2 if it is flat; the tolerance allows 4e-4."""


class Scripted:
    """A problem of 100 rows and two nonnegative coefficients, whose derivatives the test chooses."""

    is_stream = can_separate = is_quadratic = False
    smoothing, tolerance, units, least_trusted = None, TOLERANCE, np.ones(2), 0.0
    has_separated_level = None
    settings = ModelSettings(constraint="nonnegative")
    pooled = SimpleNamespace(rows=[60, 40], second_moments=np.full(2, 4.0), is_convex=True, has_rows=False)

    def __init__(self, has_tails):
        self.loss, self.sites = SimpleNamespace(can_separate=has_tails), self
        self.penalty = Penalty.of(ModelSettings(constraint="nonnegative"), np.ones(2, bool))
        self.gathered, self.progress, self.rng = Gathered((SCALE, SCALE)), Progress(), np.random.default_rng(0)

    def summed(self, operation, phase):
        self.has_measured = True
        return at_once(SimpleNamespace(product=self.hessian @ operation.direction))

    def certifies(self, x, gradient, hessian):
        self.hessian, self.has_measured = hessian, False
        found = Totals(np.array(x), 0.0, gradient, None, np.ones(2), None, None, None, None)
        with pytest.raises(StopIteration) as finished:
            next(judge_totals(self, found))
        return finished.value.value.ending is not None


@pytest.mark.parametrize(
    ("has_tails", "reach"),
    [(True, 0.5 / 20), (False, 2.0)],
    ids=["a row's predictor moves by a half", "the move is worth a hundredth of the scale"],
)
@pytest.mark.parametrize("way", [1, -1])
def test_the_curvature_is_measured_again_beyond_a_short_move(has_tails, reach, way):
    problem, reach = Scripted(has_tails), way * reach
    assert problem.certifies([500.0, 500], SLOPE, ROUND) and problem.has_measured
    assert problem.certifies([500 + 0.9 * reach, 500], SLOPE, ROUND) and not problem.has_measured
    assert not problem.certifies([500 + 1.1 * reach, 500], SLOPE, FLAT)


def test_the_curvature_is_measured_again_when_a_coefficient_leaves_its_bound():
    problem = Scripted(has_tails=False)
    assert problem.certifies([500.0, 0], np.array([1e-4, 1.0]), FLAT) and problem.has_measured
    assert not problem.certifies([500.0, 0], SLOPE, FLAT)
