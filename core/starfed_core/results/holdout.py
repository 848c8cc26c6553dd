"""Scores on held-out rows, from sums that each site reports."""

import math
from typing import Any

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.base import Family
from starfed_core.protocol.operations.reports import SCORE_BINS, HeldOutSums, ScoreHeldOut
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites


def scores_of(sums: HeldOutSums, family: Family) -> dict[str, float]:
    if sums.weight <= 0:
        return {"rows": 0}
    scores = {"rows": int(sums.rows), "loss": sums.loss / sums.weight}
    if "accuracy" in family.scores:
        scores["accuracy"] = sums.correct / sums.weight
    if "rmse" in family.scores:
        scores["rmse"] = math.sqrt(max(sums.squared_error, 0) / sums.weight)
    if (pairs := sums.positives.sum() * sums.negatives.sum()) > 0:
        scores["auc"] = float(sums.positives @ (np.cumsum(sums.negatives) - 0.5 * sums.negatives) / pairs)
    return scores


def evaluate(sites: Sites, family: Family, x: Vector) -> Flow[dict[str, Any]]:
    overall = HeldOutSums(0, 0, 0, 0, 0, np.zeros(SCORE_BINS), np.zeros(SCORE_BINS))

    def read(agent: int, reply: HeldOutSums) -> dict[str, float]:
        nonlocal overall
        overall = HeldOutSums.add([overall, reply], sites.layout)  # as they come, since histograms are large
        return scores_of(reply, family)

    by_site = yield from sites.each_read(ScoreHeldOut(x), read, "evaluation")
    return {"overall": scores_of(overall, family), "sites": dict(zip(sites.names, by_site, strict=True))}


def badness(evaluation: dict[str, Any], metric: str) -> float:
    score = evaluation["overall"].get(metric)
    return math.inf if score is None else -float(score) if metric in ("accuracy", "auc") else float(score)
