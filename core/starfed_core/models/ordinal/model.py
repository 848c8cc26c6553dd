"""The ordinal loss, and what is its own in a fit."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.design.harmonise import labels_of
from starfed_core.design.planning import asks_for_intercept
from starfed_core.design.value_labels import codes_by_label
from starfed_core.job.formula import parse_formula
from starfed_core.job.spelling import as_number, level_key
from starfed_core.job.tables import Job
from starfed_core.maths.loss import FitStatistics, LabelKind, LabelSummary, Likelihood, Loss, Start
from starfed_core.models.base import Fields, Model, with_figures
from starfed_core.models.means import Means, WithMeans
from starfed_core.models.ordinal.sums import OrdinalSums
from starfed_core.models.ordinal.thresholds import BLOCK, WithThresholds, chances_by_threshold, class_chances
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.operations.reports import RowOracle
from starfed_core.results.model import FittedModel
from starfed_core.results.parameters import Parameters
from starfed_core.runtime.flow import Flow
from starfed_core.setup.describing import FitSetup
from starfed_core.solvers.minimiser import Minimiser, Solution

_MOST_CLASSES = 200
"""A label with more is a measurement, and each of its values would take a threshold."""


class OrdinalLoss(Loss):
    name = "ordinal"
    title = "the ordinal loss"
    label_kind = LabelKind.MANY_CLASSES
    scores = ("accuracy",)
    can_separate = True
    options, links = ("link",), ("logit",)
    ratio = "odds ratio"

    @property
    def curvature_bound(self) -> float:
        return math.inf

    def typical_curvature(self, label_spread: float) -> float:
        return 0.25

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start()

    def statistics(self, sums: Likelihood) -> FitStatistics:
        return FitStatistics(2 * sums.loss, 2 * (sums.rank + sums.loss), 1.0)

    def blocks(self, classes: int) -> dict[str, int]:
        if classes > _MOST_CLASSES:
            raise InputError(f"the label has {classes:,} values, and an ordinal model takes {_MOST_CLASSES}; use cut()")
        return {BLOCK: classes - 2}

    def separating_outcomes(self, outcomes: int) -> Mask:
        return np.isin(np.arange(outcomes), [0, outcomes - 1])


class Ordinal(Model, WithMeans):
    loss = OrdinalLoss()
    shows_intercept = False

    def refusals(self, job: Job) -> Iterator[str]:
        data = job.data
        if not asks_for_intercept(job):
            yield "an ordinal model's thresholds are its intercepts, so it cannot go without one"
        references = {**data.reference, **(parse_formula(data.formula).references if data.formula else {})}
        if data.label_name and data.declared(references, data.label_name):
            yield f"an ordinal label has an order and no reference; give that of {data.label_name!r} in data.levels"

    def site_sums(self, site: SiteRows) -> RowOracle:
        return OrdinalSums(site, self.loss)

    def solve(self, minimiser: Minimiser) -> Flow[Solution]:
        _check_order(minimiser.first.plan.classes, minimiser.setup)
        return super().solve(minimiser)

    def parameters(self, plan: Plan) -> Parameters:
        return WithThresholds(plan)

    def report(self, solution: Solution) -> Flow[Fields]:
        fields = yield from super().report(solution)
        if solution.setup.job.data.roles.offset:  # the classes' weights then do not give the null model
            return with_figures(fields, null_deviance=None, null_degrees_of_freedom=None)
        return fields

    def means(self, predictor: Matrix, further: Vector) -> Means:
        slopes = chances_by_threshold(further, predictor[:, 0])
        return Means(class_chances(further, predictor[:, 0]), -slopes.sum(axis=2, keepdims=True), slopes)

    def predictions(self, stored: FittedModel, predictor: Matrix) -> dict[str, NDArray[Any]]:
        thresholds = np.array(list((stored.parameters or {}).get(BLOCK, {}).values()))
        if len(thresholds) != len(stored.classes) - 1:
            raise InputError("the model's thresholds do not match its classes")
        chances = class_chances(thresholds, predictor[:, 0])
        by_class = {f"probability[{name}]": own for name, own in zip(stored.classes, chances.T, strict=True)}
        return {"prediction": np.array(stored.classes, dtype=object)[chances.argmax(axis=1)]} | by_class

    def what_is_modelled(self, stored: FittedModel) -> str:
        order = " < ".join(map(repr, stored.classes))
        return f"The order of {stored.label or 'the label'} is {order}. A positive coefficient favours the later ones."


def _check_order(classes: list[str], setup: FitSetup) -> None:
    """The alphabet's order of mild, moderate, none and severe would give a wrong model with no sign of it."""
    data = setup.job.data
    label, orders = data.label_name or "label", parse_formula(data.formula).orders if data.formula else {}
    if data.declared(data.levels, label) or orders.get(label) or len(classes) < 3:
        return
    coded = codes_by_label(labels_of(setup.sites, label))
    if any(as_number(each) is None and level_key(each) not in coded for each in classes):
        example = (
            f"levels = {{ {json.dumps(label, ensure_ascii=False)} = {json.dumps(classes[:3], ensure_ascii=False)} }}"
        )
        raise InputError(f"the classes of {label!r} have no order; list them from the lowest, as in data.{example}")
