"""Cox's proportional hazards model, with a baseline hazard for each stratum of each site."""

import math
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError, listing
from starfed_core.job.tables import FOR_SURVIVAL
from starfed_core.maths.families.base import Family, FitStatistics, LabelKind, LabelSummary, Likelihood, Start

_CODINGS = (["0", "1"], ["1", "2"], ["false", "true"])
"""Those of R's `Surv`, with the event last."""


class Cox(Family):
    """The loss is the negative log partial likelihood, which `RiskSets` computes. The label is the status."""

    name = FOR_SURVIVAL
    title = "the Cox model"
    label_kind = LabelKind.TWO_CLASSES
    scores = ("concordance",)
    can_separate = has_risk_sets = True
    options = ("ties", "time_transform")
    ratio = "hazard ratio"
    alias_tolerance = 1e-6  # R's coxph judges the information, which holds the square, by 2e-12

    @property
    def curvature_bound(self) -> float:
        return math.inf

    def typical_curvature(self, label_spread: float) -> float:
        return 0.5

    def value(self, predictor: Vector, label: Vector) -> NoReturn:
        raise BadMessage("a row of a Cox model has no loss of its own")

    slope = curvature = value

    def mean(self, predictor: Vector) -> Vector:
        return np.exp(predictor)

    def link(self, mean: float) -> float:
        return math.log(mean)

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start()

    def classes_of(self, found: list[str], is_declared: bool) -> list[str]:
        lowered = [each.lower() for each in found]
        if is_declared and len(found) == 2:
            return found
        for coding in _CODINGS:
            if set(lowered) <= set(coding):
                if coding[1] not in lowered:
                    raise InputError("no row has an event, so there is nothing to fit")
                return found if len(found) == 2 else [coding[0], found[0]]
        raise InputError(
            f"the status has the values {listing(found)} over all sites, but must be 0/1, 1/2 or FALSE/TRUE; "
            'say which is the event, as in Surv(time, status == "dead"), or make the sites agree with data.recode'
        )

    def statistics(self, sums: Likelihood) -> FitStatistics:
        return FitStatistics(None, 2 * (sums.rank + sums.loss), 1.0)

    def predictions(self, predictor: Vector, classes: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """Against a row of the same stratum whose every term is 0."""
        return {"prediction": predictor, "hazard_ratio": self.mean(predictor)}
