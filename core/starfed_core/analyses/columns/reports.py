"""Standard errors and held-out scores of a fit by columns. Each site works out its own part."""

import math
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.arrays import Vector, pack, total, weighted_gram
from starfed_core.maths.loss import FitStatistics, Likelihood
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.documents import ReleasedBlock
from starfed_core.protocol.operations.blocks.check import BlockErrors, HeldOutPart, HeldOutValues
from starfed_core.protocol.operations.reports import HeldOutSums, NullSums
from starfed_core.protocol.slots import sized
from starfed_core.results.holdout import HeldOutScores, Scores
from starfed_core.results.inference import covariances, summarise_fit
from starfed_core.results.model import Inference
from starfed_core.results.null_model import null_deviance
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.solvers.certificate.by_blocks import BlockTotals
from starfed_core.solvers.problems.block_sum import BlockProblem
from starfed_core.solvers.problems.last_block import Predictions


class BlockLost(Exception):
    """A site has restarted since the certificate, which must be repeated."""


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
