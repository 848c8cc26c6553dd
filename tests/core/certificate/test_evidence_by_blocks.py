"""What the judge is told where sites hold blocks."""

from types import SimpleNamespace

import numpy as np
import pytest

from starfed_core.base.errors import BadMessage
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families import family_of
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.operations.blocks.check import BlockCheck, BlockGap, CheckedBlock, fit_name
from starfed_core.runtime.flow import at_once
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.by_blocks import examine_blocks
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED
from starfed_core.solvers.problems.last_block import Predictions
from starfed_core.solvers.problems.measurements import Measurements

RNG = np.random.default_rng(0)
FITTED = 30 * RNG.normal(size=10_000)
LABELS = FITTED + RNG.normal(size=10_000) / 100


class OneSite:
    """It answers each check with the next of `moves`, and with a gap that the test chooses."""

    span, typical_curvature, columns = None, 1.0, 1

    def __init__(self, gap, moves=(0.0,), labels=LABELS, image=FITTED, whole=False, **keys):
        model = ModelSettings(**({"loss": "squared"} | keys))
        self.last, self.penalty = Predictions(family_of(model), labels, False), Penalty.of(model, np.ones(1, bool))
        self.image, self.gap, self.moves, self.asked = image, gap, list(moves), []
        self.ledger = self.sites = self
        self.whole = whole
        self.base, self.mirror, self.rule = [1], [image], SimpleNamespace(tolerance=1e-12)
        self.progress, self.measurements, self.rng = Progress(), Measurements(), np.random.default_rng(0)

    def recovery(self, agent):
        return None

    def apply(self, agent, reply):
        self.image = self.image + reply.vector
        return reply.vector

    def each_read(self, ask, read, phase):
        if not callable(ask):  # a projection on its span
            return at_once([read(0, SimpleNamespace(product=self.projection @ ask.vector, width=1))])
        self.asked.append(ask(0))
        move, bound = np.full(len(self.image), self.moves.pop(0)), BlockGap(self.gap, 0.0, 0.0)
        return at_once(
            [read(0, CheckedBlock(vector=move, whole=self.whole, cost=0.0, cost_at_origin=0.0, bound=bound))]
        )

    def verdict(self, is_strict=False):
        with pytest.raises(StopIteration) as finished:
            next(examine_blocks(self, is_strict))
        return finished.value.value


def test_a_block_that_has_moved_is_checked_again_at_its_new_dual_point():
    problem = OneSite(0.0, moves=[1e-6, 1e-15])
    assert problem.verdict().point == pytest.approx(FITTED + 1e-6, abs=1e-12)
    assert problem.asked[1].dual == pytest.approx((FITTED + 1e-6 - LABELS) / len(LABELS), abs=1e-15)


def test_an_unpenalised_fit_is_certified_only_within_a_ten_thousandth_of_a_standard_error():
    at_one_error = np.mean((FITTED - LABELS) ** 2) / len(LABELS)
    assert [OneSite(each**2 * at_one_error).verdict().ending for each in (0.9e-4, 1.1e-4)] == [CERTIFIED, None]


@pytest.mark.parametrize("keys", [{"l2": 0.1}, {"constraint": "nonnegative"}])
def test_any_other_is_held_to_its_gain_over_the_origin(keys):
    gain = np.mean(LABELS**2 - (FITTED - LABELS) ** 2) / 2
    assert OneSite(0.0, **keys).verdict().scale == pytest.approx(gain)


@pytest.mark.parametrize(("is_strict", "least"), [(False, 1e-8), (True, 1e-13)])
def test_a_site_is_told_to_assume_no_more_curvature_than_the_manual_says(is_strict, least):
    (problem := OneSite(0.0)).verdict(is_strict)
    assert 1e-8 * problem.asked[0].curvature == pytest.approx(least, rel=1e-9, abs=0)


@pytest.mark.parametrize(("spanning", "ending"), [(np.eye(4), PARTLY_SEPARATED), (np.eye(4, 3) + 1, CERTIFIED)])
def test_a_row_far_out_on_the_logistic_tail_is_separated_if_the_columns_can_move_it_alone(spanning, ending):
    problem = OneSite(1e-14, labels=np.array([0.0, 1, 0, 1]), image=np.array([0.1, -0.1, 0.2, 40]), loss="logistic")
    problem.projection, problem.rule.tolerance = spanning @ np.linalg.pinv(spanning), 1e-6
    assert problem.verdict().ending is ending


def test_a_reply_without_its_blocks_gap_is_not_taken_for_a_gap_of_zero():
    reply = CheckedBlock(vector=np.zeros(1), cost=0.0, cost_at_origin=0.0)
    BlockCheck(None, None, None, base=0).check(reply)
    with pytest.raises(BadMessage):
        BlockCheck(np.zeros(1), 1.0, None, base=0).check(reply)


def test_a_certificates_name_does_not_depend_on_the_sign_of_a_zero():
    assert fit_name(np.array([-0.0, 1])) == fit_name(np.array([0.0, 1])) != fit_name(np.array([0.0, -1]))


def test_a_block_that_a_restarted_site_sends_whole_is_checked_again_however_little_it_moved():
    problem = OneSite(0.0, moves=[1e-15, 0.0], whole=True)
    assert problem.verdict().ending is CERTIFIED and len(problem.asked) == 2


def test_on_a_known_span_the_gap_is_twice_the_fall_however_many_rows_there_are():
    labels, column = np.tile(LABELS, 30), np.tile(FITTED, 30) / np.linalg.norm(np.tile(FITTED, 30))
    problem = OneSite(0.0, labels=labels, image=np.zeros(len(labels)))
    problem.span = SimpleNamespace(basis=column[None])
    verdict = problem.verdict()
    assert verdict.gap * verdict.scale == pytest.approx((column @ labels) ** 2 / len(labels), rel=1e-9)
