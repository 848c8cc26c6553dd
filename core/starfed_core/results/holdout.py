"""Scores on held-out rows, from sums that each site reports."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.loss import Loss
from starfed_core.protocol.operations.reports import HeldOutSums, ScoreHeldOut
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites


@dataclass(frozen=True)
class Scores:
    """A score that does not apply is None."""

    rows: int
    loss: float | None = None
    accuracy: float | None = None
    rmse: float | None = None
    auc: float | None = None
    concordance: float | None = None

    @classmethod
    def of(cls, sums: HeldOutSums, loss: Loss) -> Scores:
        if sums.weight <= 0:
            return cls(0)
        pairs, below = sums.positives.sum() * sums.negatives.sum(), np.cumsum(sums.negatives) - 0.5 * sums.negatives
        return cls(
            int(sums.rows),
            sums.loss / sums.weight,
            sums.correct / sums.weight if "accuracy" in loss.scores else None,
            math.sqrt(max(sums.squared_error, 0) / sums.weight) if "rmse" in loss.scores else None,
            float(sums.positives @ below / pairs) if pairs > 0 else None,
            sums.correct / sums.pairs if sums.pairs else None,
        )

    def badness(self, metric: str) -> float:
        score: float | None = getattr(self, metric)
        return math.inf if score is None else -score if metric in ("accuracy", "auc", "concordance") else score


@dataclass(frozen=True)
class HeldOutScores:
    overall: Scores
    sites: Mapping[str, Scores]


def score_held_out(
    sites: Sites, loss: Loss, x: Vector, unseen: list[tuple[Vector | None, bool]]
) -> Flow[HeldOutScores]:
    """`unseen` is filled with each site's word on the rows that it left out, and whether it keeps its score."""
    unseen.clear()
    overall: HeldOutSums | None = None

    def read(reply: HeldOutSums) -> Scores:
        nonlocal overall
        unseen.append((reply.unseen, bool(reply.withheld)))
        overall = HeldOutSums.add(
            [overall or reply.emptied(), reply], sites.layout
        )  # as they come, since histograms are large
        return Scores.of(reply, loss)

    by_site = yield from sites.each_in_order(ScoreHeldOut(x), read, "evaluation")
    assert overall is not None
    return HeldOutScores(Scores.of(overall, loss), dict(zip(sites.names, by_site, strict=True)))
