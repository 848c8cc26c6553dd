"""From the sums over all sites to averages, their differences and ratios, and errors by the delta method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.protocol.operations.margins import PredictionSums, SumPredictions
from starfed_core.results.combinations import Estimator
from starfed_core.results.findings import Estimate
from starfed_core.results.model import FittedModel

_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Average:
    value: float
    gradient: Vector
    """In the parameters of the fit's `Estimator`."""

    def __sub__(self, other: Average) -> Average:
        return Average(self.value - other.value, self.gradient - other.gradient)

    @property
    def logarithm(self) -> Average:
        return Average(math.log(self.value), self.gradient / self.value)


def question_about(model: FittedModel) -> SumPredictions:
    further = [value for block in (model.parameters or {}).values() for value in block.values()]
    return SumPredictions(np.vstack(model.weights()).ravel(), np.array(further) if further else None)


def averages_from(
    sums: PredictionSums, model: FittedModel, names: Sequence[str], scenarios: int, outcomes: int
) -> list[list[Average] | None]:
    """By scenario and outcome, with None for a scenario that is undefined. Parameters that are not among `names`, such
    as those of a reference class, are fixed."""
    if (len(sums.undefined), len(sums.means)) != (scenarios, scenarios * outcomes) or not sums.weight > 0:
        raise InputError("the sites' sums do not match what they were asked for")
    prefixes = [f"{label}: " for label in model.classes] if isinstance(model.intercept, dict) else [""]
    asked = [prefix + term for term in (model.intercept_name, *model.design.names()) for prefix in prefixes]
    place = {name: at for at, name in enumerate([*asked, *model.block_of])}
    means = (sums.means / sums.weight).reshape(scenarios, outcomes).tolist()
    gradients = sums.gradients.reshape(scenarios, outcomes, -1)[:, :, [place[name] for name in names]] / sums.weight
    return [
        None if sums.undefined[at] else list(map(Average, means[at], gradients[at], strict=True))
        for at in range(scenarios)
    ]


def estimate_of(statistic: str, term: str, group: str, found: Average | None, estimator: Estimator) -> Estimate:
    """Blank if the fit does not determine it."""
    if found is None or not estimator.are_estimable(found.gradient[None, :])[0]:
        return Estimate(statistic, term, group, None)
    value, error = found.value, float(estimator.errors(found.gradient[None, :])[0])
    if not math.isfinite(value + error):
        return Estimate(statistic, term, group, None)
    margin = estimator.quantile() * error
    return Estimate(
        statistic, term, group, value, error, value - margin, value + margin, estimator.p_value(value, error)
    )


def ratio_of(term: str, group: str, found: Average, reference: Average, estimator: Estimator) -> Estimate:
    """Its interval and its test are those of its logarithm, so it needs two means above 0."""
    logarithm = found.logarithm - reference.logarithm if min(found.value, reference.value) > 0 else None
    own = estimate_of("ratio", term, group, logarithm, estimator)
    if own.std_error is None:
        return own
    low, high = (
        None if end is None or end > _LARGEST_EXPONENT else math.exp(end) for end in (own.conf_low, own.conf_high)
    )
    ratio = found.value / reference.value
    return own._replace(estimate=ratio, std_error=ratio * own.std_error, conf_low=low, conf_high=high)
