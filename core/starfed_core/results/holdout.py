"""Scores on held-out rows, from sums that each site reports."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.families import family_of
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import gather_reports
from starfed_core.protocol.envelope import Reply
from starfed_core.runtime.flow import Flow

BINS = 8192
_SUMS = ("rows", "weight", "loss", "correct", "squared_error")


def score_histogram(predictor: Vector, weights: Vector) -> Vector:
    """Weight by bin of the linear predictor: bins are 0.001 wide near 0, and widen outward to 27."""
    bins = np.clip((np.arcsinh(predictor) / 8 + 0.5) * BINS, 0, BINS - 1).astype(int)
    return np.bincount(bins, weights, BINS).astype(float)


@dataclass
class _Sums:
    numbers: Vector
    positives: Vector
    negatives: Vector

    def scores(self, problem: Problem) -> dict[str, float]:
        rows, weight, loss, correct, squared_error = self.numbers.tolist()
        wanted = family_of(problem.model).scores
        scores: dict[str, float] = {"rows": int(rows), "loss": loss / weight} if weight > 0 else {"rows": 0}
        if weight > 0 and "accuracy" in wanted:
            scores["accuracy"] = correct / weight
        if weight > 0 and "rmse" in wanted:
            scores["rmse"] = math.sqrt(max(squared_error, 0) / weight)
        if (pairs := self.positives.sum() * self.negatives.sum()) > 0:
            scores["auc"] = float(self.positives @ (np.cumsum(self.negatives) - 0.5 * self.negatives) / pairs)
        return scores


def evaluate(problem: Problem, x: Vector, names: list[str]) -> Flow[dict[str, Any]]:
    overall = _Sums(np.zeros(len(_SUMS)), np.zeros(BINS), np.zeros(BINS))

    def read(agent: int, reply: Reply) -> dict[str, float]:
        numbers = np.array([reply.number(name) for name in _SUMS])
        own = _Sums(numbers, reply.array("positives", BINS), reply.array("negatives", BINS))
        overall.numbers += own.numbers
        overall.positives += own.positives
        overall.negatives += own.negatives
        return own.scores(problem)

    by_site = yield from gather_reports(problem, "evaluation", x, read)
    return {"overall": overall.scores(problem), "sites": dict(zip(names, by_site, strict=True))}


def badness(evaluation: dict[str, Any], metric: str) -> float:
    score = evaluation["overall"].get(metric)
    return math.inf if score is None else -float(score) if metric in ("accuracy", "auc") else float(score)
