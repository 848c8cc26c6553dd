"""The loss of a Cox model, and what is its own in a fit."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Mask, Matrix
from starfed_core.base.errors import InputError, listing
from starfed_core.base.needs import Need
from starfed_core.base.version import CURRENT
from starfed_core.job.tables import FOR_SURVIVAL, Job
from starfed_core.maths.loss import FitStatistics, LabelKind, LabelSummary, Likelihood, Loss, Start
from starfed_core.models.base import Fields, Model, with_figures
from starfed_core.models.cox.report import survival_report
from starfed_core.models.cox.sums import CoxRegression
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.operations.of_models import SumSurvival
from starfed_core.protocol.operations.reports import RowOracle
from starfed_core.results.model import FittedModel
from starfed_core.runtime.flow import Flow
from starfed_core.setup.describing import FitSetup
from starfed_core.solvers.minimiser import Solution

_CODINGS = (["0", "1"], ["1", "2"], ["false", "true"])
"""Those of R's `Surv`, with the event last."""
_WHOLE = 1e-6
"""Above the rounding of a sum of whole weights."""


class PartialLoss(Loss):
    """The loss is the negative log partial likelihood, which `PartialLikelihood` computes. The label is the status."""

    name = FOR_SURVIVAL
    title = "the Cox model"
    label_kind = LabelKind.TWO_CLASSES
    scores = ("concordance",)
    can_separate = ignores_shifts = True
    offers = Loss.offers | {Need.TIMES}
    options = ("ties", "time_transform")
    ratio = "hazard ratio"
    alias_tolerance = 1e-6  # R's coxph judges the information, which holds the square, by 2e-12

    @property
    def curvature_bound(self) -> float:
        return math.inf

    def typical_curvature(self, label_spread: float) -> float:
        return 0.5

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

    def separating_outcomes(self, outcomes: int) -> Mask:
        return np.arange(outcomes) < 1


class Cox(Model):
    loss = PartialLoss()
    operations = (SumSurvival,)
    dense_copies = 3
    shows_intercept = False

    def refusals(self, job: Job) -> Iterator[str]:
        if not job.data.roles.times:
            yield 'loss = "cox" and a formula such as Surv(time, status) ~ age go together'

    def site_sums(self, site: SiteRows) -> RowOracle:
        return CoxRegression(site, self.loss, self.settings)

    def report(self, solution: Solution) -> Flow[Fields]:
        fields, problem, found = (yield from super().report(solution)), solution.problem, solution.verdict.totals
        asked, plan = SumSurvival(found.point, bool(fields.get("standard_errors"))), problem.pooled.plan
        sums = yield from problem.sites.summed(asked, "evaluation")
        own = survival_report(sums, plan, self.settings, found, solution.setup.job.data.roles.strata)
        totals = [plan.total_weight, own.events, own.null_log_likelihood]
        return with_figures(fields, label_totals=totals) | {"survival": own}

    def prefers_robust_errors(self, setup: FitSetup) -> bool:
        """As in R, also where the weights are not all whole, since those count no rows."""
        if (has_clusters := super().prefers_robust_errors(setup)) or not setup.job.data.weights:
            return has_clusters
        own = [site.description for site in setup.sites]
        if any(each.has_fractional_weights or abs(each.weight - round(each.weight)) > _WHOLE for each in own):
            return True
        if setup.sums.shared_setup.versions.oldest_edition < CURRENT:
            setup.progress.warn(
                "an older site does not say whether its weights are whole numbers, so the tests rest on the model's "
                "own errors; if the weights are not counts of rows, use the robust errors"
            )
        return False

    def predictions(self, stored: FittedModel, predictor: Matrix) -> dict[str, NDArray[Any]]:
        """Against a row of the same stratum whose every term is 0."""
        return {"prediction": predictor[:, 0], "hazard_ratio": np.exp(predictor[:, 0])}

    def what_is_modelled(self, stored: FittedModel) -> str:
        label = stored.label or "the label"
        event = f"{label} {stored.positive}" if stored.positive else f"{label} = {stored.classes[1]}"
        event = label if stored.classes[1] == "TRUE" and not label.isidentifier() else event
        strata = stored.survival.strata if stored.survival else []
        within = f", and within it each stratum of {listing(strata)}," if strata else ""
        return f"An event is {event}. Each site{within} has its own baseline hazard."
