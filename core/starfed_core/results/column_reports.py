"""Standard errors and held-out scores of a fit by columns. Each site works out its own part."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector, pack, total, weighted_gram
from starfed_core.base.errors import BadMessage
from starfed_core.certificate.block_check import certified_block
from starfed_core.certificate.by_blocks import BlockTotals
from starfed_core.maths.families.base import FitStatistics, Likelihood
from starfed_core.maths.packed import PackedMatrix
from starfed_core.problems.block_sum import BlockProblem
from starfed_core.problems.blocks import Block
from starfed_core.problems.last_block import Predictions
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import ReleasedBlock
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.operations.reports import HeldOutSums, NullSums
from starfed_core.protocol.slots import Array, Flag, Json, Length, Number, Triangle, sized
from starfed_core.results.holdout import HeldOutScores, Scores
from starfed_core.results.inference import covariances, summarise_fit
from starfed_core.results.model import Inference
from starfed_core.results.null_model import null_deviance
from starfed_core.runtime.flow import Flow, at_once


class BlockLost(Exception):
    """A site has restarted since the certificate, which must be repeated."""


@dataclass(frozen=True)
class _AboutCertified:
    fit: Annotated[float, Number("fit")]


@dataclass(frozen=True)
class _Answer(Message):
    is_lost: Annotated[bool, Flag("lost", Disclosure.BLOCK_SUMMARY)]


@dataclass(frozen=True)
class OwnErrors(_Answer):
    solution: Annotated[ReleasedBlock | None, Json("document", Disclosure.COEFFICIENTS, ReleasedBlock)] = None


@dataclass(frozen=True)
class BlockErrors(_AboutCertified, Query[OwnErrors]):
    """From covariances in the site's basis to the standard errors of its coefficients, which it keeps with them."""

    wire_name = "block_errors"
    reply = OwnErrors
    seed: Annotated[float, Number("seed")]
    covariance: Annotated[PackedMatrix, Triangle("covariance", length=Length.ANY)]
    robust: Annotated[PackedMatrix, Triangle("robust", length=Length.ANY)]

    def answer(self, local: Local) -> OwnErrors:
        block = local.holds(Block)
        if (x := certified_block(local, self.fit)) is None:
            return OwnErrors(is_lost=True)
        is_narrow = block.columns and block.width <= limits.NARROW
        if not (is_narrow and self.covariance.size == self.robust.size == block.whitener.shape[1]):
            raise BadMessage("its covariances do not fit this block")
        assert block.columns is not None
        to_data = block.span_coefficients(self.seed) / block.columns.scale[:, None]
        errors, robust = (
            np.sqrt(np.maximum((to_data @ each.dense() * to_data).sum(axis=1), 0)).tolist()
            for each in (self.covariance, self.robust)
        )
        name = f"{int(self.fit):012x}"
        return OwnErrors(False, block.solution(x, fit=name, standard_errors=errors, robust_standard_errors=robust))

    def check(self, reply: OwnErrors) -> None:
        if (own := reply.solution) and not (
            len(own.values) == len(own.standard_errors or []) == len(own.robust_standard_errors or [])
        ):
            raise BadMessage("it lacks standard errors")


@dataclass(frozen=True)
class HeldOutValues(_Answer):
    values: Annotated[Vector | None, Array("values", Disclosure.ROW_VALUES, Length.ANY)] = None
    is_known: Annotated[Vector | None, Array("known", Disclosure.ROW_VALUES, Length.ANY)] = None
    """0 for a row with a level that no training row has."""


@dataclass(frozen=True)
class HeldOutPart(_AboutCertified, Query[HeldOutValues]):
    wire_name = "block_held_out"
    reply = HeldOutValues

    def answer(self, local: Local) -> HeldOutValues:
        if (columns := local.holds(Block).columns) is None:
            raise BadMessage("this block has no rows to hold out")
        if (x := certified_block(local, self.fit)) is None:
            return HeldOutValues(is_lost=True)
        matrix, is_known = columns.held_out()
        return HeldOutValues(False, (matrix @ x) * is_known, is_known.astype(float))


@dataclass(frozen=True)
class ColumnErrors:
    fit: FitStatistics
    summary: Inference
    of_intercept: tuple[float, float] | None = None
    """The model's own and the robust one; None if there are no standard errors."""
    solutions: list[ReleasedBlock | None] | None = None


def infer_by_columns(problem: BlockProblem, totals: BlockTotals) -> Flow[ColumnErrors]:
    last, span = problem.last, problem.span
    assert span and isinstance(last, Predictions)
    family, predictor = last.family, last.predictor(totals.point)
    constants = family.likelihood_constants(last.labels, np.ones(last.size)) or (0.0, 0.0)
    sums = Likelihood(last.size, len(span.basis), totals.objective * last.size, 0.0, *constants)
    if parts := family.about_saturated(predictor, last.labels):
        sums = replace(sums, loss=float(parts[0].sum()), saturated_loss=0.0, omitted_terms=float(parts[1].sum()))
    fit, summary = summarise_fit(family, sums)
    summary = summary.model_copy(update=(yield from _null_figures(last)))
    if span.cancelling is not None or fit.dispersion is None:
        return ColumnErrors(fit, summary)
    information = weighted_gram([span.basis], family.curvature(predictor, last.labels))
    both = covariances(fit, information, weighted_gram([span.basis], family.slope(predictor, last.labels) ** 2))

    def ask(agent: int) -> BlockErrors:
        own = span.to_site(agent)
        return BlockErrors(int(totals.fit, 16), span.seed, *(PackedMatrix(pack(own @ each @ own.T)) for each in both))

    replies = yield from problem.sites.each(ask, "certificate")
    if any(reply.is_lost for reply in replies):
        raise BlockLost
    to_intercept = span.mixing @ span.to_intercept
    error, robust = (math.sqrt(max(float(to_intercept @ each @ to_intercept), 0)) for each in both)
    return ColumnErrors(fit, summary, (error, robust), [reply.solution for reply in replies])


def _null_figures(last: Predictions) -> Flow[dict[str, object]]:
    """The labels are at the server, so no site is asked."""
    family, labels, weights = last.family, last.labels, np.ones(last.size)
    offsets = np.zeros(last.size) + last.offsets
    start = family.link(float(labels.mean())) - float(offsets.mean()) if last.has_intercept else None

    def sums_at(intercept: float) -> NullSums:
        return NullSums.of(family, intercept + offsets, labels, weights, True) or NullSums(0.0, np.zeros(1))

    deviance = yield from null_deviance(
        family, start, sums_at(start or 0.0), last.size, lambda at: at_once(sums_at(at))
    )
    totals = [float(last.size), float(labels.sum() + last.size * last.label_center)]
    return {
        "null_deviance": deviance,
        "null_degrees_of_freedom": last.size - last.has_intercept,
        "label_totals": totals,
    }


def score_by_columns(
    problem: BlockProblem, totals: BlockTotals, labels: Vector, offsets: Vector
) -> Flow[HeldOutScores]:
    last = problem.last
    assert isinstance(last, Predictions)

    def read(agent: int, reply: HeldOutValues) -> HeldOutValues:
        if not reply.is_lost:
            for part in (reply.values, reply.is_known):
                sized("a vector over the held-out rows", part, len(labels))
        return reply

    replies = yield from problem.sites.each_read(HeldOutPart(int(totals.fit, 16)), read, "evaluation")
    if any(reply.is_lost for reply in replies):
        raise BlockLost
    parts = [(r.values, r.is_known) for r in replies if r.values is not None and r.is_known is not None]
    predictor = total([values for values, _ in parts]) + offsets + last.intercept(totals.point)
    usable = np.all([is_known for _, is_known in parts], axis=0)
    sums = HeldOutSums.of(last.family, predictor[usable], labels[usable] - last.label_center, np.ones(usable.sum()))
    return HeldOutScores(Scores.of(sums, last.family), {})
