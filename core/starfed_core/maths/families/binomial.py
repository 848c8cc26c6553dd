"""What the links for two classes, or for successes out of trials, have in common."""

import math

import numpy as np
from scipy.special import expit, gammaln, logit, xlogy

from starfed_core.base.arrays import Mask, Vector
from starfed_core.job.data_table import Selection
from starfed_core.maths.families.likelihood import FixedDispersion
from starfed_core.maths.loss import LabelKind, LabelSummary, Start


def _entropy(share: Vector) -> Vector:
    return np.asarray(-xlogy(share, share) - xlogy(1 - share, 1 - share))


class Binomial(FixedDispersion):
    """The label is 0, 1, or a share between them."""

    name = "logistic"
    label_kind = LabelKind.TWO_CLASSES
    scores = ("accuracy", "rmse", "auc")
    can_separate = starts_from_products = True
    options = ("link", "dispersion", "firth")
    links = ("logit", "probit", "cloglog", "log", "identity")

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start()

    def is_inner_mean(self, mean: float) -> bool:
        return 1e-12 < mean < 1 - 1e-12

    def working_line(self, mean: float, variance: float) -> tuple[float, float]:
        """As in discriminant analysis, the classes' logits are two normals of one variance. Other links are taken to
        be linear in the logit."""
        spread, stretch = mean * (1 - mean), self._stretch(mean)
        of_logit = variance / stretch**2
        slope = 2 * spread / (1 + math.sqrt(1 + 4 * spread * of_logit))
        return slope / stretch, self.link(mean) + stretch * (mean - 0.5) * slope * of_logit / spread

    def _stretch(self, mean: float) -> float:
        """Of the link against the logit, over a unit of that."""
        low, high = expit(logit(mean) + np.array([-0.5, 0.5])).tolist()
        return float(self.link(high) - self.link(low))

    def takes_proportions(self, selection: Selection) -> bool:
        """Without trials, weights or a free dispersion, a third value is far more likely a mistake."""
        return bool(selection.roles.trials or selection.weights or self.is_quasi)

    def half_deviance(self, predictor: Vector, label: Vector) -> Vector:
        return self.value(predictor, label) - _entropy(np.clip(label, 0, 1))

    def likelihood_constants(
        self, label: Vector, weights: Vector, trials: Vector | None = None
    ) -> tuple[float, float] | None:
        if trials is None:
            return None
        count, successes = np.round(trials), np.round(trials * label)
        ways = gammaln(count + 1) - gammaln(successes + 1) - gammaln(count - successes + 1)
        return float(weights @ _entropy(label)), -float(weights / trials @ ways)

    def misfits(self, predictor: Vector, label: Vector) -> Mask:
        return np.asarray(((2 * label - 1) * predictor <= 0) | ((label > 0) & (label < 1)))

    def draw(self, predictor: Vector, rng: np.random.Generator) -> Vector:
        return (rng.random(len(predictor)) < self.mean(predictor)).astype(float)
